"""The scripts in flowgraphs/ and the code in the docs."""

import re
import shlex

import pytest

import capastream as cs
from tests.formula import worst_miss
from tests.support import (
    ROOT,
    command,
    fetch,
    free_endpoint,
    free_port,
    json_updates,
    output_of,
    python,
    wait_until,
)


def listings(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("one_target.py", r"1  confirmed +141\.3\d+ \+- \S+ +66\.8"),
        ("two_targets.py", r"confirmed +-63\.4\d+ \+- \S+ +7\.6"),
        ("moving_sources.py", r"birth of track 3(?s:.*)death of track 3"),
        ("busy_band.py", r"4  confirmed +(30\.0|29\.9).* 433\.91\d+ MHz(?s:.*)3  ended"),
        ("wideband_aperture.py", r"confirmed +-(100\.0|99\.9)(?s:.*)bound: azimuth 0\.019"),
        ("steered_beams.py", r"tentative.* (9|10|11)\.\d  (?s:.*)confirmed.* (28|29|30)\.\d  "),
        ("own_scanner.py", r"1\.800 +1  confirmed +(38\.[5-9]|39\.[0-4])"),
    ],
)
def test_flowgraph_scripts(script, expected):
    assert re.search(expected, output_of(ROOT / "flowgraphs" / script))


@pytest.mark.parametrize("script", ["directional_ring.py", "coloured_noise.py"])
def test_own_models_are_near_their_bounds(script):
    count, ratio = re.search(
        r"over (\d+) .*: (\S+)", output_of(ROOT / "flowgraphs" / script)
    ).groups()
    assert int(count) == 400 and 0.8 < float(ratio) < 1.3


@pytest.mark.parametrize("transport", ["inproc", "ipc", "tcp"])
def test_two_front_ends_into_one_sink(transport):
    printed = output_of(ROOT / "flowgraphs/two_front_ends.py", transport)
    rows = [line.split() for line in printed.splitlines()[1:]]
    assert len(rows) == 9 + 6 and rows == sorted(rows, key=lambda row: float(row[0]))
    assert {(row[-1], round(float(row[3]))) for row in rows} == {("north", -60), ("south", 75)}


def test_the_station_script(tmp_path):
    printed = output_of(ROOT / "flowgraphs/station.py", cwd=tmp_path)
    assert re.fullmatch(r"north-east: emitter 2 at bearing (49\.9|50\.\d)°.*\n", printed)
    assert len(list(tmp_path.glob("*/*.sigmf-data"))) == 3


def test_the_guide_goes_from_nothing_to_an_alert(here):
    page, port = "docs/first-station.md", str(free_port())
    for name, text in zip(("array", "scene", "station"), listings(page, "toml"), strict=True):
        (here / f"{name}.toml").write_text(text.replace("9000", port).replace("8600", "0"))
    receiver = listings(page)[0].replace("9000", port)
    blocks = [block.splitlines() for block in listings(page, "sh")]
    lines = [line.split("#")[0] for block in blocks for line in block if line.startswith("capas")]
    with python("-uc", receiver) as child:
        wait_until(lambda: fetch(f"http://127.0.0.1:{port}/")[0])
        printed = [command(*shlex.split(line)[1:], check=True).stdout for line in lines[:-1]]
        assert "this is a test" in child.stdout.readline()
        assert re.match(
            r"north-east: emitter 2 at bearing (49\.\d|50\.\d)°", child.stdout.readline()
        )
    assert "harbour" in "".join(printed) and (here / "backup.sqlite").exists()
    assert lines[-1].split()[2] == "captures/000001-*.sigmf-meta"
    assert json_updates("track", *here.glob(lines[-1].split()[2]))[-1]["tracks"]


def test_two_programs_over_tcp():
    endpoint = free_endpoint()
    with python(ROOT / "flowgraphs/tcp_front_end.py", endpoint) as front_end:
        printed = output_of(ROOT / "flowgraphs/tcp_processor.py", endpoint)
        assert front_end.wait(30) == 0
    assert re.search(r"0\.400 +\d  confirmed +14\.0", printed)


def test_the_documented_split_over_two_hosts():
    endpoint, feed = free_endpoint(), free_endpoint()
    mast, desk = (
        re.sub(r"tcp://(\*|MAST):5560", endpoint, text).replace("tcp://127.0.0.1:5555", feed)
        for text in listings("docs/machines.md")
    )
    with python(ROOT / "flowgraphs/tcp_front_end.py", feed), python("-c", mast):
        assert re.search(r"0\.400 +\d  confirmed +14\.0", output_of("-c", desk))


def test_the_documented_feeder_needs_only_pyzmq_and_numpy():
    endpoint = free_endpoint()
    feeder = listings("docs/wire-format.md")[0].replace("tcp://127.0.0.1:5555", endpoint)
    assert "capastream" not in feeder
    with python("-c", feeder):
        updates = json_updates("track", endpoint)
    assert len(updates) == 41 and worst_miss(updates[-1]["tracks"], [(30, 45)]) < 0.1


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("python", "extending", "blocks", "ports", "tags")),
        *(f"docs/{name}.md" for name in ("apertures", "pilots")),
    ],
)
def test_listings_run(page, tmp_path):
    assert "confirmed" in output_of("-c", "\n".join(listings(page)), cwd=tmp_path)


def test_the_documented_sweep_runs(here):
    printed = output_of("-c", *listings("docs/sweeps.md"))
    assert printed.count("beamformer") == 4 * 3 and (here / "pair.png").exists()


def test_the_tutorial_does_what_it_says(here):
    for name, text in zip(("ring", "scene"), listings("docs/tutorial.md", "toml"), strict=True):
        (here / f"{name}.toml").write_text(text)
    lines = "".join(listings("docs/tutorial.md", "sh")).splitlines()
    printed = [command(*line.split()[1:], check=True).stdout for line in lines]
    assert printed[2] == listings("docs/tutorial.md", "text")[0]
    assert "2  coasting" in printed[3] and (here / "tracks.png").exists()
    assert output_of("-c", *listings("docs/tutorial.md")) == "1 confirmed 330°\n2 confirmed 102°\n"


def test_links_between_the_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                # Markdown renderers drop a heading's punctuation from its anchor.
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, (page, anchor)


def test_the_documented_scene_loads(tmp_path):
    (tmp_path / "scene.toml").write_text(listings("docs/scenes.md", "toml")[0])
    assert len(cs.load_scene(tmp_path / "scene.toml").truth(1.5)) == 3


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/python.md").read_text()
    documented = set(re.findall(r"`(\w+)[`(]", manual))
    assert [name for name in cs.__all__ if not (getattr(cs, name) and name in documented)] == []
