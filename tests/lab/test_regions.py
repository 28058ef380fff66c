"""The `--rtt` file, as people and spreadsheets write it."""

import pytest

from gossipd.errors import ConfigError
from gossipd.lab.engine_sim.regions import read_regions

PLAIN = "from,east,Zürich\neast,1,80.5\nZürich,82,2\n"
DELAYS_S = {
    ("east", "east"): 0.0005,
    ("east", "Zürich"): 0.04025,
    ("Zürich", "east"): 0.041,
    ("Zürich", "Zürich"): 0.001,
}


def read(tmp_path, content):
    path = tmp_path / "rtt.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_regions(path)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("\neast", "\nEast"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        '"","east","Zürich"\n"east","1","80,5"\n"Zürich","82","2"',
        "Round trips,,,\n,,,\n" + PLAIN.replace("\n", ",\n") + ",,,\n\n",
        ",,,\n,from,east,Zürich\n,east,1,80.5\n,Zürich,82,2\n",
        "# measured in July\nfrom, east, Zürich\nZürich, 82 ms, 2\neast, 1, 8.05E+01\n",
        "east,Zürich\neast,1,80.5\nZürich,82,2\n",
        "from;east;Zürich\neast;1,0;80,5\nZürich;82,0;2,0\n",
        "Round trips, in ms, July\nfrom;east;Zürich\neast;1;80,5\nZürich;82;2\n",
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("\nZü", "\nZu\N{COMBINING DIAERESIS}"),
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, content):
    names, delays_s = read(tmp_path, content)
    assert names == ("east", "Zürich")
    assert delays_s == pytest.approx(DELAYS_S)


def test_a_table_may_lack_names_and_a_diagonal(tmp_path):
    assert read(tmp_path, "0,10\n10,0\n").delays_s["region-1", "region-2"] == 0.005
    assert read(tmp_path, "0,5;10,5\n10,5;0,5\n").delays_s["region-1", "region-2"] == 0.00525
    assert read(tmp_path, ",a,b\na,,10\nb,10,\n").delays_s["b", "b"] == 0
    assert read(tmp_path, ',a,b\na,0,"1,200.0"\nb,"1,200",0\n').delays_s["b", "a"] == 0.6


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("82", "-82"), r"cell B3\) \(from 'Zürich' to 'east'\): '-82' is negative"),
        (PLAIN.replace("80.5", "fast"), "cell C2.*not a number"),
        (PLAIN.replace("80.5", "nan"), "cell C2.*not a number"),
        (PLAIN.replace("80.5", "1e9"), "cell C2.*too long"),
        (PLAIN.replace(",80.5", ""), "cell C2.*is empty"),
        (PLAIN.replace("80.5", "80,5"), "cell D2.*not square.*3 times for 2 regions"),
        (PLAIN + "west,1,2\n", "cell A4.*not square.*'west' has a row but no column"),
        (PLAIN + "east,1,2\n", "cell A4.*'east' has a second row"),
        ("from,east,west\neast,1,2\n", "cell A3.*not square.*'west' has a column but no row"),
        ("from,a,a\na,1,2\na,1,2\n", "cell C1.*named twice"),
        ("0,1,2\n1,0,2\n", "cell A3.*not square"),
        ("0,1\n1,0\n2,2\n", "cell A3.*2 columns and more rows"),
        (PLAIN.replace("\nZürich", "\nZurich"), "cell A3.*did you mean 'Zürich'"),
        (PLAIN + "Total,83,82.5\n", "first row has 'east', 'Zürich'.*take the row out"),
        ("east,west,north\n1,2,3\n", "cell A2.*this row has no name"),
        ("\n", "has no table"),
    ],
)
def test_a_fault_is_named_with_its_cell(tmp_path, content, words):
    with pytest.raises(ConfigError, match=words):
        read(tmp_path, content)
