"""A project from `django-admin startproject`, with only the manual's settings added."""

import os
import re
import shutil
import subprocess
import sys
from http.cookiejar import CookieJar
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest

from tests.frameworks.writers import writing
from tests.support import manual_example, wait_until

FIRST_MIGRATION = """
migrations.CreateModel("Item", [
    ("id", models.BigAutoField(primary_key=True)),
    ("title", models.CharField(max_length=50)),
    ("price", models.IntegerField()),
    ("code", models.CharField(max_length=50, null=True)),
], options={"unique_together": {("title", "code")}})
"""
SECOND_MIGRATION = """
migrations.AlterUniqueTogether("Item", set()),
migrations.RemoveField("Item", "code"),
migrations.RenameField("Item", "title", "name"),
migrations.AddField("Item", "stock", models.IntegerField(default=7)),
migrations.RunPython(lambda apps, editor: apps.get_model("shop", "Item").objects
                     .filter(name="seed").update(price=models.F("price") * 1000)),
migrations.RenameModel("Item", "Product"),
"""
SIGN_UP = """
from django.contrib.auth.models import Group, User
from django.db import transaction
for n in range(100):
    with transaction.atomic():
        assert not User.objects.filter(username=f"{side}{n}").exists()  # a read before the write
        User.objects.create(username=f"{side}{n}").groups.add(Group.objects.get(name=side))
"""
GROUPS = """SELECT username, auth_group.name FROM auth_user
            JOIN auth_user_groups ON user_id = auth_user.id
            JOIN auth_group ON group_id = auth_group.id"""
OLD_AND_NEW = (
    "INSERT INTO shop_item (title, price) VALUES (?, 1)",
    "INSERT INTO shop_product (name, price, stock) VALUES (?, 1, 7)",
)


class Project:
    def __init__(self, directory):
        self.directory, self.migrations = directory, []
        directory.mkdir()
        subprocess.run(
            [sys.executable, "-m", "django", "startproject", "mysite", directory], check=True
        )
        (directory / "shop" / "migrations").mkdir(parents=True)
        (directory / "shop" / "migrations" / "__init__.py").touch()
        (directory / "shop" / "__init__.py").touch()
        with (directory / "mysite" / "settings.py").open("a") as settings:
            settings.write("import os\nDATABASES['default']['NAME'] = os.environ['DATABASE']\n")
            settings.write(f"INSTALLED_APPS += ['shop']\n{manual_example('transaction_mode')}")
        self.add_migration(FIRST_MIGRATION)

    def add_migration(self, operations):
        name, earlier = f"{len(self.migrations) + 1:04}", self.migrations[-1:]
        (self.directory / "shop" / "migrations" / f"{name}.py").write_text(
            "from django.db import migrations, models\n"
            "class Migration(migrations.Migration):\n"
            f"    dependencies = {earlier}\n    operations = [{operations}]\n"
        )
        self.migrations.append(("shop", name))

    def begin(self, machine, *arguments):
        command = [sys.executable, self.directory / "manage.py", *arguments, "--verbosity=0"]
        return subprocess.Popen(command, env={**os.environ, "DATABASE": str(machine.path)})

    def manage(self, machine, *arguments):
        assert self.begin(machine, *arguments).wait() == 0

    def sign_up_at_once(self, sides):
        shells = [
            self.begin(m, "shell", "-c", f"side = {side!r}{SIGN_UP}") for side, m in sides.items()
        ]
        assert [shell.wait() for shell in shells] == [0] * len(shells)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "project")


def test_sign_ups_across_a_partition_and_a_migration_under_writes(cluster, project):
    a, b, c = cluster
    project.manage(a, "migrate")
    a.sql("INSERT INTO auth_group (name) VALUES ('left'), ('right')")
    a.sql("INSERT INTO shop_item (title, price) VALUES ('seed', 3)")
    for machine in cluster:
        machine.start()
    assert b.dump() == c.dump() == a.dump()

    with cluster.partition():
        project.sign_up_at_once({"left": a, "right": b})
        assert [each.one("SELECT count(*) FROM auth_user") for each in cluster] == [100, 100, 0]
    cluster.agree()
    assert sorted(c.sql(GROUPS)) == sorted(
        (f"{s}{n}", s) for s in ("left", "right") for n in range(100)
    )

    project.add_migration(SECOND_MIGRATION)
    with writing(cluster, OLD_AND_NEW) as committed:
        project.manage(b, "migrate")
        for machine in cluster:
            wait_until(
                lambda m=machine: m.sql("SELECT 1 FROM sqlite_schema WHERE name = 'shop_product'")
            )
            project.manage(machine, "migrate")
    cluster.agree()
    expected = [("seed", 3000, 7), *((name, 1, 7) for name in committed)]
    assert sorted(a.sql("SELECT name, price, stock FROM shop_product")) == sorted(expected)
    assert c.ask("conflicts") == []
    assert c.problems() == {}


def test_no_request_finds_the_database_locked_under_writes_from_peers(cluster, project):
    a, b, _ = cluster
    project.manage(a.start(), "migrate")
    a.sql("INSERT INTO auth_group (name) VALUES ('left'), ('right')")
    b.start()
    cluster.agree()
    with writing([a], OLD_AND_NEW):
        project.sign_up_at_once({"left": a, "right": b})
    cluster.agree()
    assert len(a.sql(GROUPS)) == 200


def test_all_nodes_may_run_migrate_at_once(cluster, project, tmp_path):
    plain = type(cluster.machines[0])(cluster, tmp_path / "plain", 9)
    project.manage(plain, "migrate")
    for machine in cluster:
        machine.start()
    runs = [project.begin(machine, "migrate") for machine in cluster]
    assert 0 in [run.wait() for run in runs]
    cluster.agree()
    a, b, _ = cluster
    assert a.dump()[0] == plain.dump()[0]
    for query in (
        "SELECT DISTINCT app, name FROM django_migrations",
        "SELECT model, codename FROM auth_permission"
        " JOIN django_content_type t ON content_type_id = t.id",
    ):
        assert sorted(a.sql(query)) == sorted(plain.sql(query))
    project.manage(b, "migrate", "--check")


def test_hundreds_of_migrations_in_a_row(cluster, project):
    a, b, _ = cluster
    project.manage(a, "migrate", "shop")
    a.sql("INSERT INTO shop_item (title, price) VALUES ('seed', 3)")
    a.start()
    b.start()
    for n in range(70):
        project.add_migration(
            f"migrations.AddField('Item', 'f{n}', models.IntegerField(default={n}))"
        )
        project.add_migration(f"migrations.RenameField('Item', 'f{n}', 'g{n}')")
        project.add_migration(f"migrations.RemoveField('Item', 'g{n - 1}')" if n else "")
    with writing([b], OLD_AND_NEW) as committed:
        project.manage(a, "migrate", "shop")
    cluster.agree()
    assert sorted(a.sql("SELECT title, g69 FROM shop_item")) == sorted(
        (n, 69) for n in [*committed, "seed"]
    )


def test_a_file_that_was_migrated_by_itself_must_be_told_what_to_do(cluster, project):
    a, b, c = cluster
    for machine in cluster:
        project.manage(machine, "migrate")
        machine.sql("INSERT INTO auth_group (name) VALUES (?)", machine.directory.name)
    ours, theirs = a.start().dump(), b.dump()
    assert b.start(wait=False).process.wait(60) == 2
    assert "--existing-rows" in b.log()
    assert b.dump() == theirs
    assert not b.sql("SELECT 1 FROM sqlite_schema WHERE name LIKE '%gossipd%'")

    b.start("--existing-rows", "replace")
    c.start("--existing-rows", "merge")
    cluster.agree()
    assert a.dump() == ours
    (lost,) = (each for each in a.ask("conflicts") if each["table"] == "auth_group")
    assert f"{lost['id']}  auth_group" in a.gossipd("conflicts").stdout
    assert b.ask("conflicts", "--restore", lost["id"]) == {"restored": 1}
    assert b.ask("conflicts", "--discard", "all")["discarded"] > 0
    cluster.agree()
    assert a.sql("SELECT name FROM auth_group ORDER BY 1") == [("a",), ("c",)]
    wait_until(lambda: a.problems() == b.problems() == {})


def test_restored_files_are_reported_and_a_rollback_takes_all_back(cluster, project, tmp_path):
    a, b, c = cluster
    project.manage(a, "migrate")
    a.sql("INSERT INTO shop_item (title, price) VALUES ('seed', 3)")
    for machine in cluster:
        machine.start().sql("VACUUM INTO ?", str(machine.directory / "backup"))
    last_night = a.dump()
    project.add_migration(SECOND_MIGRATION)
    project.manage(b, "migrate")
    cluster.agree()
    for machine in cluster:
        machine.stop()
        shutil.copyfile(machine.directory / "backup", machine.path)
    for machine in cluster:
        machine.start()
    (copy,) = re.findall("`gossipd rollback (.*)`", c.problems()["file_restored"])
    assert a.gossipd("rollback", tmp_path / "project" / "manage.py").returncode == 2
    assert c.gossipd("rollback", copy).returncode == 0
    cluster.agree()
    assert a.dump() == last_night


def test_the_example_shows_an_entry_on_every_server():
    example = Path(__file__).parents[2] / "examples" / "django" / "run.py"
    browser = build_opener(ProxyHandler({}), HTTPCookieProcessor(CookieJar()))

    def page(url, form=None):
        try:
            return browser.open(url, form and urlencode(form).encode()).read().decode()
        except OSError:
            return ""

    with subprocess.Popen([sys.executable, example], stdout=subprocess.PIPE, text=True) as process:
        try:
            urls = [process.stdout.readline().split()[1] for _ in range(3)]
            (token,) = re.findall('token" value="(.*?)"', wait_until(lambda: page(urls[2])))
            assert "hello" in page(urls[2], {"text": "hello", "csrfmiddlewaretoken": token})
            wait_until(lambda: all("hello" in page(url) for url in urls))
        finally:
            process.terminate()
    assert process.returncode == 0


def test_the_manuals_inspectdb_lists_only_the_apps_tables(cluster, project, capfd):
    a, _, _ = cluster
    a.sql("CREATE TABLE legacy (id INTEGER PRIMARY KEY)")
    project.manage(a.start(), "shell", "-c", manual_example("inspectdb"))
    assert re.findall(r"db_table = '(.*)'", capfd.readouterr().out) == ["legacy"]
