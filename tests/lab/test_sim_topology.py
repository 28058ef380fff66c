import pytest

from gossipd.errors import ConfigError
from gossipd.lab.sim.edgelist import read_graph
from gossipd.lab.sim.topology import NAMES, named_graph, unreachable


def degrees(graph):
    return sorted(map(len, graph))


@pytest.mark.parametrize("nodes", [1, 2, 3, 4, 11, 64])
@pytest.mark.parametrize("name", [name for name in NAMES if name != "complete"])
def test_every_graph_is_simple_undirected_and_connected(name, nodes):
    if name == "hypercube":
        nodes = 1 << nodes.bit_length() - 1
    graph = named_graph(name, nodes, seed=1)
    assert len(graph) == nodes
    assert not unreachable(graph)
    for node, own in enumerate(graph):
        assert node not in own
        assert len(set(own)) == len(own)
        assert all(node in graph[other] for other in own)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("ring", [2] * 16),
        ("star", [1] * 15 + [15]),
        ("hypercube", [4] * 16),
        ("regular", [8] * 16),
        ("regular:3", [3] * 16),
        ("random-regular:14", [14] * 16),
        ("random:1", [15] * 16),
        ("two-cliques", [7] * 14 + [8] * 2),
    ],
)
def test_degrees(spec, expected):
    assert degrees(named_graph(spec, 16, seed=1)) == expected


def test_a_random_graph_has_the_density_asked_for():
    assert sum(degrees(named_graph("random:0.1", 400, 1))) == pytest.approx(400 * 39.9, rel=0.03)


@pytest.mark.parametrize("name", ["random", "regular"])
def test_the_seed_decides_the_graph(name):
    assert named_graph(name, 50, 1) == named_graph(name, 50, 1) != named_graph(name, 50, 2)


@pytest.mark.parametrize(
    ("spec", "nodes", "cause"),
    [
        ("hypercube", 12, "--nodes 8 or 16"),
        ("regular:3", 9, "an even one"),
        ("regular:9", 8, "from 3 to 7"),
        ("random:nan", 8, "edge probability"),
        ("random:1e-320", 50, "no connected graph"),
        ("ring:2", 8, "no argument"),
        ("two-cliques", 10**6, "memory"),
    ],
)
def test_an_impossible_graph_is_refused(spec, nodes, cause):
    with pytest.raises(ConfigError, match=cause):
        named_graph(spec, nodes, seed=1)


@pytest.mark.parametrize(
    "content",
    [
        b"a b\nb c\n",
        b"# a path\n\n a \t b # first\r\nb  c",
        b"0 1 {}\n1 2 {}\n",
        b"Source,Target\na, b\nb,c,\n,,\n",
        b"Id,Target,Source,Weight\n1,b,a,0.5\n2,c,b,\n",
        b"sep=;\ncaf\xe9;new york\nnew york;c\n",
        b'"a, b" "c d"\n"c d" e\n',
        b"source_node,target_node\na,b\nb,c\n",
        b"Office network,\n,\nsource,target\na,b\nb,c\n",
        b"Links of a small office\nDrawn today\nVon;Nach\nann;bob\nbob;cy\nVon;Nach\n",
        b"Links\nId,Target node,Source node,Weight\n1,b,a,0.5\n2,c,b,\n",
        b"Von,Nach,Weight\na,b,1\nb,c,2\n",
        b"```csv\nleft,right,Remarks\n----,-----\n1,2,new\n2,3,\n```\n",
        "1 2\n２ 3\n".encode(),
        b"u v\na b\nb c\n",
        b"node1,node2\nnode2,node3\n",
        b"start end\nend other\n",
        b"a b\nb a\nb b\nb c\n",
        "a \u00e9\ne\u0301 c\n".encode("utf-16"),
    ],
)
def test_edge_lists_as_people_write_them(tmp_path, content):
    (tmp_path / "edges").write_bytes(content)
    assert read_graph(tmp_path / "edges") == [[1], [0, 2], [1]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a b\nc\n", "line 2: 'c' is not an edge"),
        ("a b\n\nb c 0.5\n", "line 3: .* no weight"),
        ('a "b\n', "line 1"),
        ("from,to,note\na,,b\n", "line 2"),
        ("a b 0.5\nb c\nc a\n", "line 1: .* no weight"),
        ("a b 1\n" * 50, "line 1: .* no weight"),
        ("Title\n" + "a b\n" * 50 + "c\n", "line 52: 'c'"),
        ("x y\na b\nb c\n", "disconnected"),
        ("n1 n2\nn3 n4\nn4 n5\n", "disconnected"),
        ("ann bob\ncy dee\n", "disconnected"),
        ("a,b\n#N/A,b\n", "line 2: #N/A is not a node"),
        ("# nothing\n", "no edges"),
        ("a b\nb c\nx y\n", "disconnected: 2 of 5 nodes, such as 'x', have no path to 'a'"),
    ],
)
def test_a_bad_edge_list_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "edges").write_text(content)
    with pytest.raises(ConfigError, match=cause):
        read_graph(tmp_path / "edges")


def test_a_header_that_had_to_be_guessed_is_noted(tmp_path, caplog):
    (tmp_path / "edges").write_text("Title\nleft right\na b\nb c\n")
    read_graph(tmp_path / "edges")
    assert "the edges start after line 2, 'left right'" in caplog.text
