import numpy as np
import pytest

import capastream as cs
from capastream.io.position_log import read_position_log
from tests.support import RING
from tests.vehicle import rmc, sentence
from tools.location.scenes import START, at

GGA = "GPGGA,{},5200.000,S,00530.000,W,1,08,0.9,10.0,M,46.9,M,,"


@pytest.fixture
def read(tmp_path):
    def reports(text, encoding="utf-8"):
        (tmp_path / "log").write_bytes(text.encode(encoding))
        return read_position_log(tmp_path / "log").reports

    return reports


def test_sentences_of_one_moment_make_one_report(read):
    text = sentence(GGA.format("080000.00")) + rmc(START, (-52, -5.5), 45, 10)
    (report,) = read("\x00\xb5b junk 12:00 " + text, "latin-1")
    assert (report.time_ns, report.latitude_deg, report.longitude_deg) == (START * 10**9, -52, -5.5)
    assert (report.altitude_m, report.course_deg, report.speed_m_s) == pytest.approx(
        (56.9, 45, 10), abs=0.01
    )


def test_broken_and_void_sentences_are_left_out(read, caplog):
    first, second, third = (rmc(START + n, (52, 5), 0, 9, "AAV"[n]) for n in range(3))
    assert len(read(first + second.replace("5200", "5300") + third + second[:30])) == 1
    assert "skipped 2 lines" in caplog.text


def test_time_runs_on_over_midnight(read):
    reports = read("".join(sentence(GGA.format(clock)) for clock in ("235959.00", "000000.00")))
    assert reports[1].time_ns - reports[0].time_ns == 10**9


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("form", ["HEHDT,{},T", "GPTHS,{},A", "HCHDG,{},3.0,E,3.0,W"])
def test_a_compass_goes_with_the_fix_beside_it(read, form, first):
    pairs = [[rmc(START + n, (52, 5), 0, 0), sentence(form.format(10 * n))] for n in range(3)]
    reports = read("".join(line for pair in pairs for line in (pair[::-1] if first else pair)))
    assert [report.compass_deg for report in reports] == [0, 10, 20]


def test_a_magnetic_compass_with_no_variation_is_not_taken_for_true(read, caplog):
    (report,) = read(rmc(START, (52, 5), 0, 0) + sentence("HCHDM,100.0,M"))
    assert report.compass_deg is None and "magnetic" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "time,latitude_deg,longitude_deg,course_deg,speed_m_s\n1800000000.5,52.5,-5,90,10\n",
        "A drive\nLon;Lat;Speed (km/h);Track;UTC\n-5;52,5;36;90;2027-01-15T08:00:00.5Z\n",
        "# time_ms\tlat\tlng\tcog\tsog_knots\tnote\n\n1800000000500\t52.5\t-5\t90\t19.4384\t\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_in_many_dialects_agree(read, text, encoding):
    (report,) = read(text, encoding)
    assert (report.time_ns, report.latitude_deg, report.longitude_deg) == (
        START * 10**9 + 5 * 10**8,
        52.5,
        -5,
    )
    assert (report.course_deg, report.speed_m_s) == pytest.approx((90, 10), abs=1e-3)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1,52,5\n", "header names time, latitude and longitude"),
        ("time,lat,lon\n", "holds no place"),
        ("time,lat,lon\n1,152,5\n", "line 2: 152.0, 5.0 is no latitude"),
        ("time,lat,lon\n1,52,5,5,1\n", "decimal commas"),
        ("time,lat,lon\n1800000000000,52,5\n", "head the column time_ms"),
        ("time,lat,lon\n01/02/2027,52,5\n", "neither seconds nor like"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, text, complaint):
    with pytest.raises(cs.InputError, match=complaint):
        read(text)


def headings(folder, rows, header="time,lat,lon"):
    (folder / "log.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    silence = np.zeros((len(rows), 5), np.complex64)
    message = cs.Snapshots(stream=cs.Stream.of(RING, 1.0), index=0, samples=silence)
    (placed,) = cs.PositionInput(folder / "log.csv").process([message])
    return [position.heading_deg for position in placed.positions]


def test_places_alone_give_a_course_but_their_jitter_does_not(tmp_path):
    jitter = np.random.default_rng(0).standard_normal((60, 2))
    assert set(headings(tmp_path, [(n, *at(*each)) for n, each in enumerate(jitter)])) == {None}
    found = headings(tmp_path, [(n, *at(-10 * n, 10 * n)) for n in range(5)])
    assert found == pytest.approx([315] * 5, abs=0.2)


def test_a_held_course_is_given_up_once_the_vehicle_has_crept_on(tmp_path):
    speeds = [10, 0, 0, 0, 1, 1, 1, 1, 1, 1]
    rows = [(n, 52, 5, 30 + 100 * bool(n), speed) for n, speed in enumerate(speeds)]
    assert headings(tmp_path, rows, "time,lat,lon,course,speed") == [30] * 7 + [None] * 3
