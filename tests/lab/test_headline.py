"""`benchmarks/headline.py`: the picture says what the saved figures say."""

import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

HEADLINE = Path(__file__).parents[2] / "benchmarks" / "headline.py"


def figures(times_minimum, ms, reached_all=10):
    return {
        "updates": 10,
        "reached_all": reached_all,
        "bytes_over_ideal": times_minimum,
        "ms_to_all_p50": ms,
        "cpu_us_per_delivery": None,
        "rss_mib": 20,
    }


def redraw(picture):
    command = [sys.executable, HEADLINE, "--redraw", "--picture", picture]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_picture_marks_whoever_is_ahead_and_tells_of_lost_updates(tmp_path):
    systems = {"gossipd": figures(1.25, 6), "NATS": figures(2.5, 3), "Serf": figures(1, 9000, 9)}
    saved = {"machine": "2 cores", "cases": [{"title": "<a> & b", "systems": systems}]}
    (tmp_path / "headline.json").write_text(json.dumps(saved))

    assert redraw(tmp_path / "headline.svg").returncode == 0

    svg = ElementTree.parse(tmp_path / "headline.svg").getroot()
    texts = [each.text for each in svg.findall("{*}text")]
    assert [each.text for each in svg.findall("{*}text[@class='best']")] == ["1.25 ★", "3 ms ★"]
    assert {"<a> & b", "9.0 s", "Serf brought only 9 of 10 updates to all."} < set(texts)
    assert texts.count("not measured") == 3
    _, ours, nats, *_ = (float(bar.get("width")) for bar in svg.findall("{*}rect"))
    assert nats == pytest.approx(2 * ours, abs=1)
    assert len(svg.findall("{*}path[@class='break']")) == 1


def test_redrawing_without_figures_says_how_to_get_them(tmp_path):
    done = redraw(tmp_path / "headline.svg")

    assert done.returncode == 1
    assert "run without --redraw" in done.stderr
    assert not list(tmp_path.iterdir())
