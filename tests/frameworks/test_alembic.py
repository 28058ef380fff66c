"""SQLAlchemy's models, with the migrations that Alembic writes for them."""

import os
import subprocess
import sys

import pytest

from tests.frameworks.writers import writing
from tests.support import manual_example, wait_until

MODELS = """
import os
from sqlalchemy import Column, ForeignKey, Integer, String, create_engine
from sqlalchemy.orm import DeclarativeBase, Session, relationship

engine = create_engine("sqlite:///" + os.environ["DATABASE"], connect_args={{"timeout": 30}})

class Base(DeclarativeBase):
    __table_args__ = {{"sqlite_autoincrement": True}}

class User(Base):
    __tablename__ = "users"
    id = Column(Integer, primary_key=True)
    roles = relationship("Role")
    {columns}

class Role(Base):
    __tablename__ = "roles"
    id = Column(Integer, primary_key=True)
    user_id = Column(ForeignKey("users.id"), nullable=False)
    name = Column(String)
"""
FIRST_COLUMNS = (
    "name = Column(String, nullable=False); old = Column(String); score = Column(Integer)"
)
ENV = """
from alembic import context
from models import Base, engine
target_metadata = Base.metadata
with engine.connect() as connection:
{configure}
    with context.begin_transaction():
        context.run_migrations()
"""
PLAIN = "context.configure(connection=connection, target_metadata=target_metadata)"
SECOND_MIGRATION = """
from alembic import op
import sqlalchemy as sa
revision, down_revision = "second", "first"
def upgrade():
    with op.batch_alter_table("users", table_kwargs={"sqlite_autoincrement": True}) as users:
        users.alter_column("name", new_column_name="login")
        users.drop_column("old")
        users.add_column(sa.Column("level", sa.Integer, nullable=False, server_default="7"))
    op.execute("UPDATE users SET score = score * 1000 WHERE login = 'left0'")
"""
SIGN_UP = """
import sys
from models import *
for n in range(100):
    with Session(engine) as session, session.begin():
        session.add(User(name=f"{sys.argv[1]}{n}", score=3, roles=[Role(name=sys.argv[1])]))
"""


class Project:
    def __init__(self, directory):
        self.directory = directory
        directory.mkdir()
        self.python(None, "-m", "alembic", "init", "migrations")
        self.write("models.py", MODELS.format(columns=FIRST_COLUMNS))
        self.configure(manual_example("include_name"))

    def write(self, name, text):
        (self.directory / name).write_text(text)

    def configure(self, call):
        self.write("migrations/env.py", ENV.format(configure="    " + call.replace("\n", "\n    ")))

    def python(self, machine, *arguments):
        env = {
            **os.environ,
            "DATABASE": str(machine and machine.path),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        subprocess.run([sys.executable, *arguments], cwd=self.directory, env=env, check=True)

    def migrate_to_models(self, machine, name):
        self.python(machine, "-m", "alembic", "revision", "--autogenerate", "--rev-id", name)
        self.python(machine, "-m", "alembic", "upgrade", "head")
        return next(self.directory.glob(f"migrations/versions/{name}*.py")).read_text()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "project")


def test_sign_ups_across_a_partition_and_a_migration_under_writes(cluster, project):
    a, b, c = cluster
    assert "gossipd" not in project.migrate_to_models(a.start(), "first")
    b.start()
    c.start()
    cluster.agree()
    with cluster.partition():
        project.python(a, "-c", SIGN_UP, "left")
        project.python(b, "-c", SIGN_UP, "right")
    cluster.agree()
    roles = c.sql("SELECT users.name, roles.name FROM users JOIN roles ON user_id = users.id")
    assert sorted(roles) == sorted((f"{s}{n}", s) for s in ("left", "right") for n in range(100))

    project.write("migrations/versions/second.py", SECOND_MIGRATION)
    old_and_new = [f"INSERT INTO users ({column}) VALUES (?)" for column in ("name", "login")]
    # Alembic copies a table and drops the old one in separate steps, so its node must not write.
    with writing([a, c], old_and_new) as committed:
        project.python(b, "-m", "alembic", "upgrade", "head")
        for machine in cluster:
            wait_until(lambda m=machine: m.one("SELECT * FROM alembic_version") == "second")
    cluster.agree()
    added = a.sql("SELECT login, level FROM users WHERE score IS NULL")
    assert sorted(added) == sorted((name, 7) for name in committed)
    assert a.sql("SELECT score, count(*) FROM users WHERE score GROUP BY 1") == [
        (3, 199),
        (3000, 1),
    ]
    assert a.ask("conflicts") == []


def test_a_migration_that_drops_gossipds_tables_harms_no_data(cluster, project):
    a, b, _ = cluster
    project.migrate_to_models(a, "first")
    project.python(a.start(), "-c", SIGN_UP, "left")
    b.start()
    cluster.agree()
    project.configure(PLAIN)
    project.write("models.py", MODELS.format(columns=f"{FIRST_COLUMNS}; age = Column(Integer)"))
    schema = a.dump()[0]
    with pytest.raises(subprocess.CalledProcessError):  # at its first write after the drops
        project.migrate_to_models(b, "careless")
    a.sql("INSERT INTO users (name) VALUES ('meanwhile')")
    cluster.agree()
    assert (a.dump()[0], a.one("SELECT count(*) FROM users")) == (schema, 101)

    (careless,) = project.directory.glob("migrations/versions/careless*")
    assert "op.drop_table('_gossipd_rows')" in careless.read_text()
    careless.unlink()
    project.configure(manual_example("include_name"))
    project.migrate_to_models(b, "careful")
    b.sql("UPDATE users SET age = 1")
    cluster.agree()
    assert a.sql("SELECT count(*), total(age) FROM users") == [(101, 101)]
    assert a.ask("conflicts") == []
