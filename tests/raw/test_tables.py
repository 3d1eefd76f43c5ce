"""A site's tables, as partners keep them: what each value means, and what is refused."""

import pandas as pd
import pyarrow as pa
import pytest

from dra_core.errors import RunError
from support import formats
from support.lives import ON_TREATMENT, SETS, Person, made, people, raw_network, save, tables
from support.network import assert_ends, dra_site

BORN, DAY = -3000, 15_000


def user(number, *visits):
    spans, fills = [(DAY - 400, DAY + 400)], [(1101 + 100 * (number % 2), DAY, 90)]
    return Person(number, BORN, 1, spans=spans, fills=fills, visits=list(visits))


def frames(model, persons=None):
    return {name: table.to_pandas() for name, table in tables(persons or people(), model).items()}


def rows_of(folder, by_name, model, keys=ON_TREATMENT, **config):
    save(folder / "data", {name: pa.table(rows) for name, rows in by_name.items()})
    return made(folder, keys, model, **config)


def test_the_way_of_storing_changes_nothing(tmp_path):
    """Here each table has its own format, letter case, and spelling of ids and dates."""
    plain = rows_of(tmp_path / "plain", own := frames("sentinel"), "sentinel")
    (data := tmp_path / "data").mkdir()
    fills, spans = own["dispensing"].sample(frac=1, random_state=1), own["enrollment"]
    fills.assign(PatID=fills["PatID"].map("{:07}".format)).to_csv(
        data / "DISPENSING.csv", index=False
    )
    days = {
        c: (pd.to_datetime(spans[c]) - pd.Timestamp("1960")).dt.days * 1.0
        for c in spans
        if "Enr" in c
    }
    uncovered = spans.assign(**days, DrugCov="N").assign(Enr_End=30_000.0)
    formats.sas7bdat(pd.concat([spans.assign(**days), uncovered]), data)
    (data / "rows.sas7bdat").rename(data / "Enrollment.sas7bdat")
    deaths = own["death"].assign(DeathDt=pd.to_datetime(own["death"]["DeathDt"]))
    later = deaths.assign(DeathDt=deaths["DeathDt"] + pd.Timedelta(days=9))
    pd.concat([later, deaths]).astype({"PatID": float}).to_csv(
        data / "death.csv", index=False, date_format="%d/%m/%Y"
    )
    rest = {name: own[name].rename(columns=str.lower) for name in ("demographic", "diagnosis")}
    pd.testing.assert_frame_equal(rows_of(tmp_path, rest, "sentinel", date_order="dmy"), plain)


def test_omops_supply_sex_and_strangers(tmp_path):
    own = frames("omop", [user(number) for number in range(5)])
    own["drug_exposure"]["days_supply"] = [10, 0, None, -1, 10]
    own["person"] = own["person"][:4].assign(gender_concept_id=[8507, 8532, 0, 8507])
    rows = rows_of(tmp_path, own, "omop")
    assert rows["days_treated"].tolist() == [9 + 30, 89 + 30, 89 + 30]
    assert rows["male"].fillna(-1).tolist() == [1, 0, -1]


def test_a_procedure_is_a_fill_of_one_day_and_dots_are_dropped(tmp_path):
    own = frames("sentinel", [user(1), user(2), user(3)])
    own["dispensing"] = own["dispensing"][:1]
    own["procedure"] = pd.DataFrame(
        {"PatID": [2, 3], "ADate": "2011-02-01", "PX": ["99.52", "9952"]}
    )
    own["procedure"]["PX_CodeType"] = 9
    rows = rows_of(tmp_path, own, "sentinel", ON_TREATMENT | {"treated_codes": "PX09:99.52"})
    assert rows[["treated", "days_treated"]].to_numpy().tolist() == [[0, 119], [1, 30], [1, 30]]


def test_settings_of_care(network):
    """Of each four people: a stay's main diagnosis, another of a stay, and two outside one."""
    persons = [user(number, (2101, DAY + 1 + number)) for number in range(1, 25)]
    sets = SETS | {name: {"codes": "bleed", "setting": name} for name in ("inpatient", "principal")}
    runs = [
        ON_TREATMENT | {"RunID": name, "outcome_codes": name, "code_sets": sets}
        for name in ("bleed", "inpatient", "principal")
    ]
    net = raw_network(network, runs, persons=persons)
    conditions = frames("omop", persons[::2])["condition_occurrence"]
    conditions["visit_occurrence_id"] = [1.0, 2.0, 3.0, None] * 3
    conditions["condition_status_concept_id"] = [32902, 32908, 32902, 0] * 3
    visits = {"person_id": [1, 3, 5], "visit_occurrence_id": [1, 2, 3]}
    visits["visit_concept_id"] = [9201, 262, 9202]
    save(
        net.data(1),
        {"condition_occurrence": pa.table(conditions), "visit_occurrence": pa.table(visits)},
    )
    claims = frames("sentinel", persons[1::2])["diagnosis"]
    claims = claims.assign(EncType=["IP", "IP", "ED", "AV"] * 3, PDX=["P", "S", "P", None] * 3)
    save(net.data(2), {"diagnosis": pa.table(claims)})
    assert_ends(net.rehearse(), 0)
    rates = {name: result["rates"] for name, result in net.results().items()}
    events = {name: own.groupby("dp_cd")["NEvents"].sum().tolist() for name, own in rates.items()}
    assert events == {"bleed": [12, 12], "inpatient": [6, 6], "principal": [3, 3]}


@pytest.mark.parametrize(
    ("table", "change", "words"),
    [
        ("enrollment", None, 'there is no table "enrollment". Add it'),
        (
            "dispensing",
            lambda t: t.drop(columns="RxSup"),
            '"dispensing", there is no column "RxSup"',
        ),
        ("dispensing", lambda t: t.assign(RxDate="soon"), '"RxDate" has values that are not dates'),
        ("dispensing", lambda t: t.assign(Rx=1101), '"Rx" holds numbers, so its codes have lost'),
        ("dispensing", lambda t: t.assign(PatID=2.0**60), "ids too long"),
        ("enrollment", lambda t: t.assign(Enr_End="9999-12-31"), '"Enr_End" has no date in some'),
        ("enrollment", lambda t: t.assign(Enr_End=None), '"Enr_End" has no date in some'),
        (
            "demographic",
            lambda t: pd.concat([t, t]),
            '"demographic", column "PatID" has an id twice',
        ),
    ],
)
def test_a_fault_names_its_table_and_no_path(tmp_path, table, change, words):
    own = frames("sentinel")
    rows = own.pop(table)
    with pytest.raises(RunError) as raised:
        rows_of(tmp_path, own | ({table: change(rows)} if change else {}), "sentinel")
    assert words in str(raised.value) and str(tmp_path) not in str(raised.value)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ({"allowed_datasets": "demographic enrollment dispensing diagnosis"}, '"death" may not'),
        ({"allowed_vars": "PatID Rx Rx_CodeType"}, 'allowed_vars: "Sex", "Birth_Date" may not'),
    ],
)
def test_the_policy_covers_each_table_and_column(tmp_path, policy, words):
    with pytest.raises(RunError, match=words):
        rows_of(tmp_path, frames("sentinel"), "sentinel", **policy)


def test_check_counts_each_step_and_set_and_tells_what_is_absent(network):
    persons = [user(number, (2101, DAY + number)) for number in range(1, 21)]
    persons[0].spans = [(DAY - 10, DAY + 10)]
    columns = "PatID Rx Rx_CodeType RxDate RxSup Sex Birth_Date Enr_Start Enr_End MedCov DrugCov"
    policy = {"allowed_vars": f"{columns} DX Dx_CodeType ADate DeathDt", "allow_expressions": "ask"}
    net = raw_network(network, [ON_TREATMENT], ["sentinel"], persons, policy)
    ran = dra_site("check", net.config(1), net.request)
    assert_ends(ran, 0, "either drug: 20.", 'the washout": 19.', "bleed fits 19 people")
    assert_ends(ran, 0, "no table procedure", "+ fits nothing", "code_sets bleed = DX:2100+")
    net.edit_site(1, data_model=None)
    assert_ends(dra_site("check", net.config(1), net.request), 1, "set data_model")


def test_a_control_that_descends_from_the_outcome_is_refused(network):
    net = raw_network(network, [ON_TREATMENT | {"negative_controls": "DX:2102"}], ["omop"])
    assert_ends(net.rehearse(), 1, '"DX:2102", which overlaps the outcome')


def test_a_change_between_rounds_stops_a_run_only_if_it_touches_the_study(network):
    net = raw_network(
        network, [ON_TREATMENT | {"one_round": False, "max_iter_nb": 9, "xconv": 1e-14}]
    )
    net.round()
    stranger = Person(1, BORN, 1, spans=[(DAY, DAY + 9)], visits=[(2101, DAY)])
    save(net.data(1), tables([stranger, *people()[::2][::-1]], "omop"))
    save(net.data(2), tables(people()[1::2][20:], "sentinel"))
    ran = net.finish()
    assert_ends(ran, 1, 'site 2: the data set "raw_tables" changed between rounds')
    assert "site 1" not in net.results()["m"].reason
