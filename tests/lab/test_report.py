import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from gossipd.cli import gossipd
from gossipd.lab.report.axes import Axis
from gossipd.lab.report.charts import BarChart, Line, LineChart
from gossipd.lab.report.page import results_page
from gossipd.lab.report.study import scaled
from gossipd.lab.report.table import as_text, tables
from gossipd.lab.result import Result, Spread
from gossipd.protocols import PROTOCOLS


def measured(protocol="push"):
    return Result(
        protocol,
        nodes=3,
        updates=5,
        payload_bytes=500,
        reached_all=4,
        ms_to_all=Spread.of([10, 20, 90]),
        codec_bytes_by_kind={"payload": 1000, "header": 200, "clock": 0},
        ip_bytes=1500,
        informed_by_round=[1, 2.5, 3],
    )


def figures(page):
    """Each figure by its caption. Parsing shows that it is well formed."""
    parsed = map(ElementTree.fromstring, re.findall("<figure>.*?</figure>", page))
    return {figure.findtext("figcaption"): figure for figure in parsed}


def test_the_table_has_the_columns_that_apply():
    assert list(map(as_text, tables([measured()]))) == [
        "protocol  nodes  reached all  ms p50  ms p99\n"
        "push          3          4/5      20      90",
        "Bytes for each update and receiving node\n"
        "protocol  payload  header  ip headers\n"
        "push        100.0    20.0        30.0",
    ]


def test_hops_and_fractions_of_a_millisecond_are_shown():
    result = replace(measured(), hops_to_all=Spread.of([3, 4]), ms_to_all=Spread.of([0.416, 1234]))
    assert as_text(tables([result, measured("serf")])[0]) == (
        "protocol  nodes  reached all  hops  ms p50  ms p99\n"
        "push          3          4/5  3.50    0.42   1,234\n"
        "serf          3          4/5     -      20      90"
    )
    assert "<th>hops</th>" in results_page([result], "gossipd bench")


def test_text_stays_text_on_the_page():
    page = results_page([measured("<script>&")], 'gossipd sim --topology "<img src=x>"')
    assert "<script" not in page
    assert "<img" not in page
    assert "&lt;img src=x&gt;" in page
    assert all("<script>&" in figure.itertext() for figure in figures(page).values())


def test_a_result_with_nothing_measured_still_makes_a_page():
    assert "<td>0/0</td>" in results_page([Result("push", 1, 0, 0, 0)], "gossipd bench")


def test_a_point_is_drawn_where_the_axes_say():
    chart = LineChart("t", "x", "y", [Line("a", [(2, 1), (4, 100), (8, 10)], 0)], True, True)
    svg = figures(chart.html())["t"].find("svg")
    labels = [text.text for text in svg.findall("text")]
    grid = [path.get("d") for path in svg.findall("path[@class='grid']")]
    xs = [line.split()[0][1:] for line in grid[:3]]
    ys = [line.split()[1].partition("H")[0] for line in grid[3:]]
    assert labels == ["2", "4", "8", "x", "1", "10", "100"]
    drawn = svg.find("path[@class='measured']").get("d")
    assert drawn == f"M{xs[0]} {ys[0]}L{xs[1]} {ys[2]}L{xs[2]} {ys[1]}"


def test_bars_are_stacked_in_proportion():
    chart = BarChart("t", "x", {"row": {"a": 1, "b": 3}}, ["a", "b"])
    first, second = figures(chart.html())["t"].findall("svg/rect")
    assert float(second.get("width")) == pytest.approx(3 * float(first.get("width")))
    assert float(second.get("x")) == float(first.get("x")) + float(first.get("width"))


@pytest.mark.parametrize("high", [0, 0.03, 1, 7, 64, 65536, 3e9])
def test_an_axis_encloses_its_values_with_few_ticks(high):
    for axis in (Axis.linear([high]), Axis.powers([1, high], 2), Axis.powers([high], 10)):
        assert 2 <= len(axis.ticks) <= 8
        assert not axis.shows(high) or 0 <= axis.fraction(high) <= 1


def test_a_scaled_bound_meets_the_last_measurement():
    bound = scaled("n²", lambda n: n * n, Line("a", [(1, 5), (2, 12)], 0))
    assert bound.points == [(1, 3), (2, 12)]


def written(tmp_path, *args):
    path = tmp_path / "page.html"
    outcome = CliRunner().invoke(gossipd, ["sim", "--html", str(path), *args])
    assert outcome.exit_code == 0, outcome.output
    page = path.read_text(encoding="utf-8")
    assert not re.search(r"src=|href=|url\(|@import", page)
    return page


def test_sim_writes_a_self_contained_page(tmp_path):
    page = written(tmp_path, "--trials", "3")
    assert list(figures(page)) == ["Informed nodes by round", "Bytes by kind"]
    assert "<td>planned</td><td>32</td><td>3/3</td>" in page


def test_the_papers_page_has_verdicts_in_each_section_and_a_bound_in_every_plot(tmp_path):
    page = written(tmp_path, "--papers", "--quick")
    assert page.count("<section>") == 5
    for section in re.findall("<section>.*?</section>", page):
        rows = re.findall(r'<span class="verdict \w+">(.*?)</span></td><td>(.*?)</td>', section)
        assert rows
        for verdict, figure in rows:
            assert verdict in ("reproduced", "not at these sizes", "refuted")
            assert re.search(r"\d", figure)
    plots = figures(page)
    for title in ("Copies of a rumor", "One rumor", "Rumors of 256 bytes"):
        assert any(tip.text.startswith("planned: ") for tip in plots[title].iter("title"))
    assert set(PROTOCOLS) < set(plots["Every protocol"].find("ul").itertext())
    for plot in plots.values():
        assert plot.findall("svg/path[@class='measured']")
        assert plot.findall("svg/path[@class='bound']")


def test_one_huge_bar_is_drawn_broken_so_that_the_others_stay_legible():
    def drawn(last):
        rows = {name: {"payload": size} for name, size in zip("abc", (80, 100, last), strict=True)}
        return BarChart("Bytes", "bytes", rows, ["payload"]).html()

    widths = [
        re.findall(r'<rect x="112.0" y="\d+" width="([\d.]+)"', drawn(n)) for n in (100, 9000)
    ]
    assert widths[0] == widths[1] and len(widths[0]) == 3
    assert 'class="break"' in drawn(9000) and ">9,000<" in drawn(9000)
    assert 'class="break"' not in drawn(400)
