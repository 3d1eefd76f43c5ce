"""A site's tables, as partners keep them: what each value means, and what is refused."""

import datetime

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


def with_ndcs(own):
    ndcs = {"1101": "00011012301", "1102": "00011012302", "1201": "00022012301"}
    own["dispensing"]["Rx"] = own["dispensing"]["Rx"].map(ndcs).fillna("00022012302")
    return own


def some(column, respell):
    """Every other row is respelled."""
    return lambda t: t.assign(**{column: t[column].mask(t.index % 2 == 0, t[column].map(respell))})


@pytest.mark.parametrize(
    ("table", "change"),
    [
        ("enrollment", some("MedCov", str.lower)),
        ("demographic", some("Sex", str.lower)),
        ("dispensing", some("Rx_CodeType", str.lower)),
        ("dispensing", some("Rx", lambda ndc: f"{ndc[:5]}-{ndc[5:9]}-{ndc[9:]}")),
        ("dispensing", some("Rx", lambda ndc: f"{ndc[1:5]}-{ndc[5:9]}-{ndc[9:]}")),
        ("dispensing", some("Rx", lambda ndc: f"{ndc[:5]}-{ndc[6:9]}-{ndc[9:]}")),
        ("dispensing", some("Rx", lambda ndc: f"{ndc[:5]}-{ndc[5:9]}-{ndc[10:]}")),
        ("dispensing", lambda t: t.assign(PatID=t["PatID"].map("{:.3e}".format))),
        ("dispensing", lambda t: t.astype({"PatID": "uint64"})),
        ("death", lambda t: pd.concat([t, t.assign(DeathDt=datetime.date(1900, 1, 1))])),
    ],
)
def test_another_spelling_gives_the_same_rows(tmp_path, table, change):
    own = with_ndcs(frames("sentinel"))
    keys = ON_TREATMENT | {"treated_codes": "RXND:00011012301 RXND:0011-0123-02"}
    keys |= {"untreated_codes": "RXND:00022*"}
    clean = rows_of(tmp_path / "clean", frames("sentinel"), "sentinel")
    changed = rows_of(tmp_path, own | {table: change(own[table])}, "sentinel", keys)
    pd.testing.assert_frame_equal(changed, clean)


def test_ids_beyond_signed_integers(tmp_path):
    own = frames("sentinel", [user(1), user(2)])
    for rows in own.values():
        rows["PatID"] = rows["PatID"].astype("uint64") + 2**63
    assert rows_of(tmp_path, own, "sentinel")["treated"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("kind", "code", "pattern"),
    [("10", "0dj0.8zz", "PX10:0DJ08ZZ"), ("C4", "810", "PXC4:00810"), ("hc", "J1", "PXHC:j*")],
)
def test_a_codes_case_and_a_cpt_codes_zeros(tmp_path, kind, code, pattern):
    own = frames("sentinel", [user(2)])
    own["procedure"] = {"PatID": [2], "ADate": ["2010-12-01"], "PX": [code], "PX_CodeType": [kind]}
    rows = rows_of(tmp_path, own, "sentinel", ON_TREATMENT | {"untreated_codes": pattern})
    assert rows["index_dt"].tolist() == [datetime.date(2010, 12, 1)]


@pytest.mark.parametrize(
    "spell",
    [
        lambda days: (days - pd.Timestamp("1960")).dt.total_seconds(),
        lambda days: days.dt.strftime("%Y%m%d").astype(float),
    ],
)
def test_a_sas_files_seconds_and_digits_with_no_format(tmp_path, spell):
    clean = rows_of(tmp_path / "clean", own := frames("sentinel"), "sentinel")
    (data := tmp_path / "data").mkdir()
    deaths = own.pop("death")
    formats.sas7bdat(deaths.assign(DeathDt=spell(pd.to_datetime(deaths["DeathDt"]))), data)
    (data / "rows.sas7bdat").rename(data / "death.sas7bdat")
    pd.testing.assert_frame_equal(rows_of(tmp_path, own, "sentinel"), clean)


def test_a_date_that_stands_for_none_gives_no_age_and_no_supply(tmp_path):
    own = frames("omop", [user(1), user(2)])
    own["person"]["year_of_birth"] = [1961, 9999]
    own["drug_exposure"] = own["drug_exposure"].assign(
        days_supply=0, drug_exposure_end_date=["2011-02-04", "2099-12-31"]
    )
    rows = rows_of(tmp_path, own, "omop")[["age", "days_treated"]]
    assert rows.fillna(-1).to_numpy().tolist() == [[50, 9 + 30], [-1, 30]]


@pytest.mark.parametrize(
    ("table", "saved_as", "words"),
    [
        ("death", ["deaths.csv"], 'no table "death". Give it that name'),
        ("death", ["cdm_death.csv"], 'no table "death". Give it that name'),
        ("death", ["death.txt"], 'no table "death". Give it that name'),
        ("death", ["death1.csv", "death2.csv"], "Join any parts"),
        ("death", ["death/a.csv", "death/b.csv"], "Join any parts"),
        ("dispensing", ["dispensing.csv", "Dispensing_2.csv"], "look like its parts"),
        ("death", ["death/a.parquet", "death/b.csv"], "look like its parts"),
    ],
)
def test_rows_under_another_name_are_not_lost(tmp_path, table, saved_as, words):
    rows = (own := frames("sentinel")).pop(table)
    for name in saved_as:
        (file := tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        rows.to_csv(file, index=False)
    with pytest.raises(RunError, match=words):
        rows_of(tmp_path, own, "sentinel")


def test_causes_of_death_are_not_taken_for_deaths(tmp_path):
    own = frames("sentinel", [user(1)])
    own["cause_of_death"] = own.pop("death")
    assert len(rows_of(tmp_path, own, "sentinel")) == 1


@pytest.mark.parametrize(
    ("table", "change", "at_the_site", "at_the_center"),
    [
        ("person", lambda t: t[2:], '"person_id" lacks 2 of the 40', "their person or visit"),
        ("visit_occurrence", lambda t: t[2:], '"visit_occurrence" lacks', "their person or visit"),
        ("drug_exposure", some("person_id", lambda _: None), "empty in some", "their person or"),
        (
            "death",
            lambda t: t.loc[[0] * 6].assign(person_id="P1"),
            "none of the study's",
            "none of the study's",
        ),
        ("death", lambda t: t[:0], '"death" has no rows', ""),
        ("death", lambda t: t.assign(death_date="2011-01-01"), "before a fill for 1 person", ""),
        (
            "death",
            lambda t: t.assign(death_date="1900-01-01"),
            '"death_date" has no',
            "have no date",
        ),
        ("drug_exposure", lambda t: t.assign(days_supply=999), "999 days or more", "999 days"),
        (
            "drug_exposure",
            lambda t: some("days_supply", lambda _: None)(t).assign(drug_exposure_end_date=None),
            '"days_supply" is 0 or missing',
            "cover one day",
        ),
    ],
)
def test_what_is_passed_over_is_told(network, table, change, at_the_site, at_the_center):
    persons = [user(number, (2101, DAY + 1 + number // 4)) for number in range(1, 41)]
    persons[0].death = DAY + 300
    sets = SETS | {"stay": {"codes": "bleed", "setting": "inpatient"}}
    run = ON_TREATMENT | {"outcome_codes": "stay", "code_sets": sets}
    net, own = raw_network(network, [run], ["omop"], persons), frames("omop", persons)
    own["condition_occurrence"] = own["visit_occurrence"] = own["condition_occurrence"].assign(
        visit_occurrence_id=range(40), visit_concept_id=9201, condition_status_concept_id=0
    )
    own[table] = change(own[table])
    save(net.data(1), {name: pa.table(dict(rows)) for name, rows in own.items()})
    ran = dra_site("check", net.config(1), net.request)
    assert_ends(ran, 0, at_the_site)
    assert ran.text.count("Warning: In the table") <= 1
    assert_ends(net.rehearse(), 0, at_the_center)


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
            '"dispensing", there is no column "RxSup". Add it, or give it the data model',
        ),
        ("dispensing", lambda t: t.assign(RxDate="soon"), '"RxDate" has values that are not dates'),
        ("dispensing", lambda t: t.assign(Rx=1101), '"Rx" holds numbers, so its codes have lost'),
        ("dispensing", some("Rx", lambda _: "11012301"), '"Rx" has NDCs that were once numbers'),
        ("dispensing", some("Rx_CodeType", lambda _: "NDC"), "unlike the data model's ND"),
        ("dispensing", some("Rx_CodeType", lambda _: None), '"Rx_CodeType" is empty beside some'),
        ("dispensing", lambda t: t.assign(PatID=2.0**60), "ids too long"),
        ("death", lambda t: t.assign(PatID="1.23457E+12"), "a spreadsheet has cut short"),
        ("demographic", lambda t: t.assign(Sex=1), '"Sex" has values that are unlike the'),
        ("enrollment", some("DrugCov", lambda _: "Yes"), '"DrugCov" has values that are unlike'),
        ("enrollment", lambda t: t[:0], '"enrollment", there are no rows'),
        ("enrollment", lambda t: t.assign(Enr_End="2001-01-01"), 'is before "Enr_Start"'),
        ("enrollment", lambda t: t.assign(Enr_End="2099-12-31"), '"Enr_End" has no date in some'),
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
