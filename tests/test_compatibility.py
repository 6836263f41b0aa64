"""Programs written against a release keep working. The copies are never edited."""

import re

import pytest

import capastream as cs
from tests.formula import worst_miss
from tests.support import ROOT, free_endpoint, json_updates, output_of, python

RELEASE = ROOT / "tests/samples/release-0.1.0"


def test_its_public_names_remain():
    assert set((RELEASE / "public_names.txt").read_text().split()) <= set(cs.__all__)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("one_target.py", r"1  confirmed +141\.3\d+ \+- \S+ +66\.8"),
        ("two_targets.py", r"confirmed +-63\.4\d+ \+- \S+ +7\.6"),
        ("moving_sources.py", r"birth of track 3(?s:.*)death of track 3"),
        ("readme.py", r"0\.500 +1  confirmed +32\.[45]"),
        ("python_page.py", r"Detection\(azimuth_deg=(30\.0|29\.9)(?s:.*)state='confirmed'"),
    ],
)
def test_its_scripts_and_listings_run(script, expected):
    assert re.search(expected, output_of(RELEASE / script))


def test_its_programs_still_talk_to_each_other():
    endpoint, feed = free_endpoint(), free_endpoint()
    mast, desk, feeder = (
        re.sub(r"tcp://(\*|MAST):5560", endpoint, text).replace("tcp://127.0.0.1:5555", feed)
        for text in (
            (RELEASE / f"{n}.py").read_text() for n in ("mast", "desk", "wire_format_page")
        )
    )
    with python(RELEASE / "tcp_front_end.py", feed), python("-c", mast):
        assert re.search(r"0\.400 +\d  confirmed +14\.0", output_of("-c", desk))
    with python(RELEASE / "tcp_front_end.py", feed):
        assert re.search(r"confirmed +14\.0", output_of(RELEASE / "tcp_processor.py", feed))
    with python("-c", feeder):
        assert worst_miss(json_updates("track", feed)[-1]["tracks"], [(30, 45)]) < 0.1
