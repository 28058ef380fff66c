"""What is refused at the start, and `gossipd detach`."""

import pytest
from click.testing import CliRunner

from gossipd.cli import gossipd
from gossipd.errors import ConfigError, StoreError
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.options import Options
from gossipd.tables.schema import bookkeeping

GOOD = "CREATE TABLE good (id TEXT PRIMARY KEY, u UNIQUE);"
REFUSED = {
    "no primary key.*rebuild it": "CREATE TABLE t (a UNIQUE)",
    "NULL in the primary key column 'b'.*give such rows": """
        CREATE TABLE t (a, b, PRIMARY KEY (a, b)); INSERT INTO t VALUES (1, NULL)""",
    "virtual table.*ordinary table": "CREATE VIRTUAL TABLE t USING fts5(a)",
    "a view.*replicate the tables": "CREATE VIEW t AS SELECT * FROM good",
    "no such table; create it": "",
    "no such function: mine.*built-in": """CREATE TABLE t (id PRIMARY KEY);
        CREATE TRIGGER x AFTER DELETE ON t BEGIN SELECT mine(); END""",
}


def files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def detach(path):
    return CliRunner().invoke(gossipd, ["detach", str(path)])


@pytest.mark.parametrize("cause", REFUSED)
def test_a_table_that_cannot_converge_is_refused_and_the_file_untouched(world, tmp_path, cause):
    site = world.add(GOOD + REFUSED[cause])
    before = files(tmp_path)
    with pytest.raises(ConfigError, match=f"table 't': .*{cause}"):
        bookkeeping.check(site.path, ["good", "t"])
    assert files(tmp_path) == before


def test_a_collation_that_only_the_program_knows_is_refused(world):
    site = world.add()
    site.db.create_collation("mine", lambda a, b: 0)
    site.sql("CREATE TABLE t (id TEXT PRIMARY KEY COLLATE mine)")
    with pytest.raises(ConfigError, match=r"table 't': .*mine"):
        bookkeeping.check(site.path, ["t"])


@pytest.mark.parametrize("name", ["sqlite_schema", "_gossipd_rows", "", "a\0b", "\udcff"])
def test_a_name_that_is_no_table_of_the_users_is_refused(world, name):
    (site,) = world.start(1, GOOD, ["good"])
    with pytest.raises(ConfigError, match="cannot replicate table"):
        bookkeeping.check(site.path, [name])


def test_what_is_not_a_sqlite_file_is_refused(tmp_path):
    (tmp_path / "text").write_text("id,name\n" * 100)
    before = files(tmp_path)
    for path, cause in [
        ("text", "not a SQLite file"),
        ("absent", "not a file"),
        ("", "not a file"),
    ]:
        with pytest.raises(ConfigError, match=cause):
            bookkeeping.check(tmp_path / path, ["t"])
        assert cause in detach(tmp_path / path).stderr
    assert files(tmp_path) == before


def test_a_newer_format_is_refused(world):
    (site,) = world.start(1, GOOD, ["good"])
    site.stop()
    bookkeeping.put(site.db, "format", bookkeeping.WHOLE_FORMAT + 1)
    with pytest.raises(ConfigError, match="upgrade gossipd"):
        bookkeeping.check(site.path, ["good"])
    assert "upgrade gossipd" in detach(site.path).stderr


def test_one_node_at_a_time_has_a_file(world):
    (site,) = world.start(1, GOOD, ["good"])
    with pytest.raises(StoreError, match="a running node"):
        FileReplica(Options(site.path, ("good",)))
    result = detach(site.path)
    assert (result.exit_code, "stop it first" in result.stderr) == (1, True)


def test_detach_leaves_the_file_as_it_was(world, tmp_path):
    site = world.add(
        GOOD + "CREATE TRIGGER mine AFTER DELETE ON good BEGIN SELECT 1; END", ["good"]
    )
    schema = "SELECT type, name, sql FROM sqlite_schema ORDER BY name"
    before = site.sql(schema)
    site.start().stop()
    assert set(before) < set(site.sql(schema))
    site.sql("INSERT INTO good VALUES ('kept', 1)")
    site.db.close()

    result = detach(site.path)
    assert (result.exit_code, "had not been sent" in result.stderr) == (0, True)
    assert list(files(tmp_path)) == [site.path.name]
    site.connect()
    assert site.sql(schema) == before
    assert site.sql("PRAGMA journal_mode") == [("delete",)]
    assert site.sql("SELECT * FROM good") == [("kept", 1)]
    assert "nothing of gossipd's" in detach(site.path).stdout


@pytest.mark.parametrize("copied", ["name NOT NULL", "tbl_name = 'good'"])
def test_a_copy_of_the_schema_alone_is_refused_until_it_is_detached(world, copied):
    (one,) = world.start(1, GOOD + "INSERT INTO good VALUES ('a', 1)", ["good"])
    schema = one.sql(f"SELECT sql FROM sqlite_schema WHERE sql NOT NULL AND {copied}")
    two = world.add(";".join(sql for (sql,) in schema), ["good"])
    with pytest.raises(ConfigError, match="run `gossipd detach"):
        two.start()
    assert "Removed" in detach(two.path).stdout
    two.start()
    assert world.agreed("good") == [("a", 1)]


def test_the_widest_table_replicates_and_a_wider_one_is_refused(world):
    columns = ", ".join(f"c{at}" for at in range(1996))
    one, _ = world.start(2, f"CREATE TABLE t (id PRIMARY KEY, {columns})")
    one.sql("INSERT INTO t (id) VALUES (1)")
    assert len(world.agreed()) == 1
    one.sql("ALTER TABLE t ADD COLUMN more")
    with pytest.raises(ConfigError, match="more than 1997 columns; split it"):
        bookkeeping.check(one.path, ["t"])
