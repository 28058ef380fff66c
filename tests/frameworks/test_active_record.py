"""Rails' Active Record: migrations, a join table without a key, and `schema.rb`."""

import shutil
import subprocess

import pytest

from tests.frameworks.writers import writing
from tests.support import manual_example, need, wait_until

PRELUDE = """
require "active_record"
ActiveRecord::Base.establish_connection(adapter: "sqlite3", database: ARGV[0], timeout: 30000)
ActiveRecord::Migration.verbose = false
class User < ActiveRecord::Base; has_and_belongs_to_many :groups; end
class Group < ActiveRecord::Base; end
def migrate(version, &steps)
  migration = Class.new(ActiveRecord::Migration[6.1]) { define_method(:change, &steps) }
  migrations = [migration.new("Step#{version}", version)]
  ActiveRecord::Migrator.new(:up, migrations, ActiveRecord::SchemaMigration).migrate
end
"""
FIRST = """
migrate(1) do
  create_table(:users) { |t| t.string :name, :old; t.integer :score }
  add_index :users, :name, unique: true
  create_table(:groups) { |t| t.string :name }
  create_join_table(:users, :groups, column_options: {foreign_key: true})
end
%w[left right].each { |name| Group.create!(name: name) }
"""
SECOND = """
migrate(2) do
  rename_column :users, :name, :login
  remove_column :users, :old
  add_column :users, :level, :integer, default: 7, null: false
  execute "UPDATE users SET score = score * 1000 WHERE login = 'left0'"
end
"""
SIGN_UP = """
100.times { |n| User.create!(name: "#{ARGV[1]}#{n}", score: 3, groups: Group.where(name: ARGV[1])) }
"""
DUMP = """
File.open(ARGV[1], "w") { |f| ActiveRecord::SchemaDumper.dump(ActiveRecord::Base.connection, f) }
"""
TASKS = """
require "active_record/tasks/database_tasks"
tasks = ActiveRecord::Tasks::DatabaseTasks
tasks.root = Dir.pwd
"""
DUMP_SQL = 'tasks.structure_dump({adapter: "sqlite3", database: ARGV[0]}, ARGV[1])'
TRUNCATE_ALL = "ActiveRecord::Base.connection.then { |c| c.truncate_tables(*c.tables) }"
GROUPS = """SELECT users.name, groups.name FROM users JOIN groups_users ON user_id = users.id
            JOIN groups ON group_id = groups.id"""


def ruby(machine, script, *arguments):
    subprocess.run(["ruby", "-e", PRELUDE + script, machine.path, *arguments], check=True)


@pytest.fixture(autouse=True)
def active_record():
    check = ["ruby", "-e", "require 'active_record'; require 'sqlite3'"]
    found = shutil.which("ruby") and subprocess.run(check).returncode == 0
    need(found, "needs ruby-activerecord and ruby-sqlite3")


def test_sign_ups_across_a_partition_and_a_migration_under_writes(cluster):
    a, b, c = cluster
    ruby(a, FIRST)
    for machine in cluster:
        machine.start()
    with cluster.partition():
        ruby(a, SIGN_UP, "left")
        ruby(b, SIGN_UP, "right")
    cluster.agree()
    assert sorted(c.sql(GROUPS)) == sorted(
        (f"{s}{n}", s) for s in ("left", "right") for n in range(100)
    )

    old_and_new = [f"INSERT INTO users ({column}) VALUES (?)" for column in ("name", "login")]
    # This version of Rails reads before it takes the write lock, so its own node must be quiet.
    with writing([a, c], old_and_new) as committed, cluster.partition():
        wait_until(lambda: len(committed) > 200)
        ruby(b, SECOND)
    cluster.agree()
    added = a.sql("SELECT login, level FROM users WHERE score IS NULL")
    assert sorted(added) == sorted((name, 7) for name in committed)
    assert a.sql("SELECT score, count(*) FROM users WHERE score GROUP BY 1") == [
        (3, 199),
        (3000, 1),
    ]
    assert a.ask("conflicts") == []


@pytest.mark.parametrize("careful", [True, False])
def test_dumping_and_loading_the_schema_harms_no_data(cluster, tmp_path, careful):
    a, b, _ = cluster
    # With foreign keys, loading a schema over rows fails on any SQLite file.
    ruby(a, FIRST.replace("foreign_key: true", "") + SIGN_UP, "left")
    a.start()
    b.start()
    schema, expected = tmp_path / "schema.rb", sorted(a.sql(GROUPS))
    ruby(b, manual_example("ignore_tables") * careful + DUMP, schema)
    assert ("gossipd" not in schema.read_text()) == careful
    ruby(b, "load ARGV[1]", schema)
    wait_until(lambda: sorted(b.sql(GROUPS)) == expected)
    b.sql("INSERT INTO groups (name) VALUES ('afterwards')")
    cluster.agree()
    assert (sorted(a.sql(GROUPS)), a.one("SELECT count(*) FROM groups")) == (expected, 3)


def test_structure_sql_has_the_apps_schema_and_nothing_of_gossipds(cluster, tmp_path):
    need(shutil.which("sqlite3"), "needs sqlite3")
    a, _, _ = cluster
    ruby(a, FIRST)
    a.sql("CREATE TRIGGER own AFTER INSERT ON users BEGIN\n SELECT 1;\n END")
    plain, replicated = tmp_path / "plain.sql", tmp_path / "structure.sql"
    ruby(a, TASKS + DUMP_SQL, plain)
    ruby(a.start(), manual_example("structure_dump") + TASKS + DUMP_SQL, replicated)
    assert replicated.read_text() == plain.read_text()


def test_truncate_all_is_undone(cluster):
    a, b, _ = cluster
    ruby(a, FIRST + SIGN_UP, "left")
    a.start()
    b.start()
    cluster.agree()
    expected = a.dump()
    for machine in (a, b):  # the app's tables come before gossipd's in one file, and not the other
        ruby(machine, TRUNCATE_ALL)
        wait_until(lambda: a.dump() == b.dump() == expected)
        machine.wait_ready()
    b.sql("DELETE FROM groups_users")
    cluster.agree()
    b.stop()
    b.start()
    assert (b.sql(GROUPS), a.one("SELECT count(*) FROM users")) == ([], 100)
    assert a.problems() == b.problems() == {}
