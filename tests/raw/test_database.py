"""The same tables in a database. PostgreSQL is started here, on a port of its own."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import sqlalchemy as sa

from dra_site.rows.raw import database
from support.lives import ON_TREATMENT, RULES, SETS, USERS, people, raw_network, tables
from support.network import assert_ends, assert_same_tables, contents, dra_site

PASSWORD = "s3cret-w0rd"
SCORE = USERS | {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
SCORE |= {"independent_vars": "age male", "code_covariates": 90, "ridge": 1}
SCORE |= {"by_site": True, "one_round": True}
MATCHED = ON_TREATMENT | {"ps_runid": "ps", "ps_match": 1, "competing_codes": "DEATH"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def postgresql():
    """Its owner's address. The account `reader` has a password, and may only read."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=""
    )
    if not found:
        pytest.skip("PostgreSQL is not installed")
    programs, port, folder = Path(found).parent, free_port(), Path(tempfile.mkdtemp())
    account = {"user": "nobody"} if hasattr(os, "geteuid") and os.geteuid() == 0 else {}
    if account:  # it will not run as root
        shutil.chown(folder, **account)

    def call(program, *words):
        words = [programs / program, "-D", folder / "data", *words]
        subprocess.run(words, check=True, cwd=folder, stdout=subprocess.DEVNULL, **account)

    call("initdb", "-U", "owner", "-A", "trust", "-N", "-E", "UTF8", "--no-locale")
    rules = "host all owner 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
    (folder / "data/pg_hba.conf").write_text(rules)
    settings = f"-F -p {port} -h 127.0.0.1 -c unix_socket_directories="
    call("pg_ctl", "-w", "-l", folder / "log", "-o", settings, "start")
    try:
        address = f"postgresql://owner@127.0.0.1:{port}/postgres"
        execute(address, f"CREATE USER reader PASSWORD '{PASSWORD}' IN ROLE pg_read_all_data")
        yield address
    finally:
        call("pg_ctl", "-m", "immediate", "stop")
        shutil.rmtree(folder)


def execute(address, statement):
    with sa.create_engine(address, poolclass=sa.NullPool).begin() as connection:
        connection.execute(sa.text(statement))


def move_into(address, net, code, model, schema=None):
    """The site's files go, and its database takes their place."""
    if schema:
        execute(address, f"CREATE SCHEMA {schema}")
    engine = sa.create_engine(address, poolclass=sa.NullPool)
    for name, table in tables(people()[code - 1 :: len(net.codes)], model).items():
        table.to_pandas()[::-1].to_sql(name.upper(), engine, schema=schema, index=False)
    shutil.rmtree(net.data(code))
    address = address.replace("owner@", f"reader:{PASSWORD}@")
    net.edit_site(code, database=address, database_schema=schema)


pytestmark = pytest.mark.filterwarnings("ignore:The provided table name")


def test_a_database_gives_what_files_do(network, postgresql, tmp_path, monkeypatch):
    # This pattern would end a quotation, were it ever written into a query.
    sets = SETS | {"new_drug": SETS["new_drug"] + " RXND:1');--*"}
    runs, models = [r | {"code_sets": sets} for r in (SCORE, MATCHED)], ["omop", "sentinel"] * 2
    files, net = (raw_network(network, runs, models) for _ in range(2))
    for code, model in enumerate(models[:2], 1):
        move_into(postgresql, net, code, model, schema=model)
        move_into(f"sqlite:///{tmp_path}/{model}.db", net, code + 2, model)
    queries, pulled, rows = [], set(), database.Database.rows

    def noted(self, query):
        queries.append(str(query.compile(compile_kwargs={"literal_binds": True})))
        for batch in rows(self, query):
            pulled.update(
                *(batch[n].to_pylist() for n in batch.schema.names if n in ("person_id", "PatID"))
            )
            yield batch

    monkeypatch.setattr(database.Database, "rows", noted)
    for each in (files, net):
        assert_ends(each.rehearse(), 0)
    for name, result in files.results().items():
        assert_same_tables(net.results()[name], result, tolerance=1e-9)
    assert pulled == {person.id for person in people() if person.fills}
    assert any("'1101'" in query for query in queries) and not any(";" in q for q in queries)
    written = [raw for name, raw in contents(net.root).items() if not name.endswith("site.yaml")]
    assert not any(PASSWORD.encode() in raw for raw in written)


def test_a_case_series_in_a_database(network, postgresql):
    run = RULES | {"RunID": "s", "regr_type_cd": "sccs", "outcome_codes": "bleed"}
    runs = [run | {"windows": {"risk": "1 60"}, "age_bands": 65}]
    files, net = (raw_network(network, runs, ["omop"]) for _ in range(2))
    move_into(postgresql, net, 1, "omop", schema="series")
    for each in (files, net):
        assert_ends(each.rehearse(), 0)
    assert_same_tables(net.results()["s"], files.results()["s"], tolerance=1e-9)


def test_columns_of_other_types_give_what_files_do(network, postgresql):
    files, net = (raw_network(network, [ON_TREATMENT]) for _ in range(2))
    move_into(postgresql, net, 1, "omop", schema="texts")
    move_into(postgresql, net, 2, "sentinel", schema="uuids")
    changes = [
        ('texts."CONCEPT_ANCESTOR"', "ancestor_concept_id TYPE text"),
        ('texts."DEATH"', "person_id TYPE text USING lpad(person_id::text, 9, '0')"),
        ('texts."CONDITION_OCCURRENCE"', "person_id TYPE char(12)"),
    ]
    as_uuid = """"PatID" TYPE uuid USING lpad("PatID"::text, 32, '0')::uuid"""
    changes += [(f'uuids."{name.upper()}"', as_uuid) for name in tables(people(), "sentinel")]
    for table, change in changes:
        execute(postgresql, f"ALTER TABLE {table} ALTER {change}")
    for each in (files, net):
        assert_ends(each.rehearse(), 0)
    assert_same_tables(net.results()["m"], files.results()["m"], tolerance=1e-9)


def test_a_fault_in_a_database_names_its_table(network, postgresql):
    net = raw_network(network, [ON_TREATMENT], ["omop"])
    move_into(postgresql, net, 1, "omop", schema="faulty")
    for statement, words in [
        ("""UPDATE faulty."DEATH" SET death_date = 'infinity'""", 'at the table "DEATH"'),
        ('ALTER TABLE faulty."DEATH" RENAME TO death_v2', "(found: death_v2). Make a view"),
    ]:
        execute(postgresql, statement)
        assert_ends(dra_site("check", net.config(1), net.request), 1, words)


def test_an_update_between_rounds_stops_the_run(network, postgresql):
    net = raw_network(network, [ON_TREATMENT | {"one_round": False}])
    move_into(postgresql, net, 2, "sentinel", schema="changing")
    net.round()
    execute(postgresql, 'UPDATE changing."DIAGNOSIS" SET "ADate" = "ADate" + 1')
    assert_ends(net.finish(), 1, '"raw_tables" changed between rounds', "--retry")
    net.center("run", "--retry")
    net.sites()
    assert_ends(net.finish(), 0)


def test_a_database_out_of_reach_loses_nothing_and_shows_no_password(network, postgresql):
    net = raw_network(network, [ON_TREATMENT], ["omop"])
    move_into(postgresql, net, 1, "omop", schema="reach")
    right = postgresql.replace("owner@", f"reader:{PASSWORD}@")
    net.center()
    for address, code, words in [
        (f"postgresql://reader:{PASSWORD}@127.0.0.1:{free_port()}/x", 1, "nothing is lost"),
        (right.replace(PASSWORD, PASSWORD + "x"), 1, "authentication failed"),
        (f"reader:{PASSWORD} at host", 2, "write it as postgresql://"),
        (right.replace(PASSWORD, f"x@{PASSWORD}"), 2, "%40"),
        (right.replace("postgresql:", "mssql+pymssql:"), 2, "pymssql, is not installed"),
    ]:
        net.edit_site(1, database=address)
        assert_ends(ran := net.site(1), code, words)
        assert PASSWORD not in ran.text and not list(net.outbox(1).glob("*.json"))
    assert not any(PASSWORD.encode() in raw for raw in contents(net.dplocal(1)).values())
    net.edit_site(1, database=right)
    assert_ends(net.finish(), 0)


@pytest.fixture
def in_sqlite(network, tmp_path):
    net = raw_network(network, [ON_TREATMENT], ["sentinel"])
    move_into(address := f"sqlite:///{tmp_path}/cdm.db", net, 1, "sentinel")
    return net, address


@pytest.mark.parametrize("limit", ["MAX_PEOPLE_IN_DATABASE", "MAX_RECORDS_IN_DATABASE"])
def test_a_database_over_a_limit_is_refused_before_any_row_is_pulled(in_sqlite, monkeypatch, limit):
    net, _ = in_sqlite
    monkeypatch.setattr(database, limit, 599)
    monkeypatch.delattr(database.Database, "having")
    assert_ends(dra_site("check", net.config(1), net.request), 1, "over 599 rows, the limit")


def test_a_table_that_grows_while_it_is_read(in_sqlite, monkeypatch):
    (net, address), having = in_sqlite, database.Database.having

    def meanwhile(*arguments):
        execute(address, "INSERT INTO death VALUES (1, '2015-01-01')")
        return having(*arguments)

    monkeypatch.setattr(database.Database, "having", meanwhile)
    assert_ends(
        dra_site("check", net.config(1), net.request), 1, '"death" changed while it was read'
    )


def test_the_extra_is_named_where_it_is_lacking(in_sqlite, monkeypatch):
    net, _ = in_sqlite
    monkeypatch.setitem(sys.modules, "sqlalchemy", None)
    monkeypatch.delitem(sys.modules, database.__name__)
    assert_ends(dra_site("check", net.config(1), net.request), 2, 'pip install ".[database]"')
