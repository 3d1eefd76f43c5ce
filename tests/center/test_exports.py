"""The files to hand on, and the keys that name things in them."""

import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from dra_center.exports.files import write_exports
from dra_center.exports.runs import Interval
from dra_center.exports.sas import as_xpt
from dra_center.protocol.results import Results
from dra_center.report import wording
from dra_core.errors import ConfigError
from dra_core.spec.presentation import Presentation
from dra_core.spec.request import load_request
from support.cohorts import rossi
from support.network import EXAMPLE_2, NO_GUARDS, PAPER, Network, assert_ends

ONE_TERM = EXAMPLE_2 | {"RunID": "estimates", "independent_vars": "fin", "one_round": True}


def export(net):
    write_exports(Results(net.msoc), load_request(net.request))


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    logit = {"regr_type_cd": "logistic", "dependent_vars": "arrest", "independent_vars": "age fin"}
    runs = [
        EXAMPLE_2 | {"label": "=1+1"},
        logit | {"RunID": "odds", "exposure_var": "fin"},
        logit | {"RunID": "line", "regr_type_cd": "linear", "dependent_vars": "week"},
        ONE_TERM | {"censoring_var": "unaided"},
    ]
    rows = rossi().assign(unaided=rossi()["arrest"] * (1 - rossi()["fin"]))
    net = Network(tmp_path_factory.mktemp("exports"), rows, runs, policy=NO_GUARDS, sas_output=True)
    net.rehearse()
    export(net)
    return net


def test_the_estimates_of_every_run_with_its_exposure_first(ended):
    table = pd.read_parquet(ended.msoc / "estimates.parquet")
    names = "RunID Label Parameter Estimate StdErr Ratio LowerCL UpperCL"
    assert list(table) == names.split()
    cox, odds, line, infinite = (own for _, own in table.groupby("RunID", sort=False))
    assert list(cox["Estimate"].round(6)) == PAPER["dc2"]
    assert_allclose(cox["UpperCL"], np.exp(cox["Estimate"] + 1.959964 * cox["StdErr"]), 1e-6)
    assert list(odds["Parameter"]) == ["fin", "Intercept", "age"]
    assert list(odds["Ratio"].isna()) == [False, True, False]
    assert line["Ratio"].isna().all()
    assert_allclose(line["LowerCL"] + line["UpperCL"], 2 * line["Estimate"])
    assert infinite.iloc[0, 3:].isna().all()
    assert [table["Label"][0], pd.read_csv(ended.msoc / "estimates.csv")["Label"][0]] == [
        "=1+1",
        "'=1+1",
    ]


def test_each_table_reads_back_from_its_transport_file(ended):
    paths = list(ended.msoc.glob("*.parquet"))
    assert len(paths) > 40
    for path in paths:
        expected, stored = pd.read_parquet(path), path.with_suffix(".xpt")
        found, _ = pyreadstat.read_xport(stored)
        assert b"LIBV8" in stored.read_bytes()[:80] and list(found) == list(expected)
        numbers = expected.select_dtypes("number").astype(float)
        assert_allclose(found[list(numbers)].astype(float), numbers, rtol=1e-14, err_msg=path.name)


def test_names_that_sas_refuses_are_changed_and_kept_as_labels(tmp_path):
    names = ["région nord", "2nd", "x" * 40, "X" * 41, "_N_"]
    columns = [["é" * 150, None], [1e300, 2.5], [1, None], [0, 0], [3, 4]]
    (tmp_path / "t.xpt").write_bytes(as_xpt(pa.table(columns, names), "1-a_p_est"))
    found, about = pyreadstat.read_xport(tmp_path / "t.xpt")
    assert list(found) == ["r_gion_nord", "_2nd", "x" * 32, "X" * 30 + "_2", "_N__2"]
    assert (about.column_labels, about.table_name) == (names, "_1_a_p_est")
    assert list(found.iloc[:, 0]) == ["é" * 150, ""]
    assert_allclose(found["_2nd"], [np.nan, 2.5])


def test_the_exports_load_no_library_of_the_report():
    heavy = "{'matplotlib', 'pandas', 'openpyxl', 'jinja2', 'pyreadstat'}"
    code = f"import sys, dra_center.exports.files; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_new_labels_stay_text_and_a_removed_run_leaves_no_file(network):
    label = '=HYPERLINK("x")\x07<b>&'
    net = network(runs=[ONE_TERM, ONE_TERM | {"RunID": "gone"}], policy=NO_GUARDS, sas_output=True)
    net.rehearse()
    export(net)
    assert_ends(net.center("report"), 0)
    assert (net.msoc / "figures/gone_profile.svg").exists()
    (net.msoc / "figures/mine.svg").write_text("<svg/>")
    results = Results(net.msoc)
    results.remove(results.records()[1])
    net.edit(runs=[ONE_TERM | {"label": label}], title="#N/A", labels={"fin=1": "@aid"})
    assert_ends(net.center("report"), 0)
    assert not list(net.msoc.rglob("gone*")) and (net.msoc / "figures/mine.svg").exists()
    spelt = label.replace("\x07", "\\x07")
    assert spelt in ElementTree.parse(net.msoc / "figures/forest.svg").getroot().itertext()
    sheet = openpyxl.load_workbook(net.msoc / "results.xlsx")["Results"]
    kinds = {cell.value: cell.data_type for row in sheet for cell in row}
    assert [kinds[text] for text in (spelt, "#N/A", "@aid", len(rossi()))] == ["s", "s", "s", "n"]
    with zipfile.ZipFile(net.msoc / "results.xlsx") as book:
        assert not any(b"<f>" in book.read(name) for name in book.namelist())


def test_a_workbook_that_is_open_in_excel_holds_up_nothing_else(network, monkeypatch):
    def replace(source, target, replace=Path.replace):
        if target.suffix == ".xlsx":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    net = network(runs=[ONE_TERM], policy=NO_GUARDS)
    net.rehearse()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        patch.setattr("time.sleep", lambda seconds: None)
        refused = net.center("report")
    assert refused.code and "results.xlsx could not be replaced" in refused.text
    assert (net.msoc / "report.html").exists() and (net.msoc / "figures/forest.svg").exists()
    assert_ends(net.center("report"), 0)
    assert (net.msoc / "results.xlsx").exists()


@pytest.mark.parametrize(
    "labels",
    [
        {"Stage": {"label": "Stage", "levels": {"I": "Early", "2.0": "Late"}}},
        {"stage": {"Label": "Stage", "I": "Early", "02": "Late"}},
        {"stage": "Stage", "STAGE = I": "Early", "stage=2": "Late"},
    ],
)
def test_each_spelling_of_labels(labels):
    (found,) = Presentation.parse({"labels": labels}, "r.yaml").labels.items()
    assert (found[0], found[1].label) == ("stage", "Stage")
    assert found[1].levels == {"I": "Early", "2": "Late"}


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ("Age", "write `age: Age`"),
        ({"age": "Age", "years": None}, "years needs a label, in quotes if it has a comma"),
        ({"age": ["Age"]}, "age needs a label"),
        ({"stage": {"levels": "I II"}}, "the levels of stage must each have a label"),
        ({"stage": {"I": "Early"}, "stage=I": "Soon"}, "stage=I is labelled twice"),
    ],
)
def test_labels_of_no_known_shape(labels, words):
    with pytest.raises(ConfigError, match=f"r.yaml: labels.*{words}"):
        Presentation.parse({"labels": labels}, "r.yaml")


@pytest.mark.parametrize(
    ("effect", "is_ratio", "text"),
    [
        (Interval(0.7634, 0.648, 0.8985), True, "0.76 (0.65 to 0.90)"),
        (Interval(1.00296, 1.0023, 1.0036), True, "1.0030 (1.0023 to 1.0036)"),
        (Interval(0.0684, 0.00052, None), True, "0.07 (0.0005 to ?)"),
        (Interval(3.0, 1e-9, 2e9), True, "3.00 (1.0e-09 to 2.0e+09)"),
        (Interval(-1234.56, -2000.2, -468.9), False, "-1,235 (-2,000 to -469)"),
        (Interval(note="infinite"), True, "no finite estimate"),
    ],
)
def test_an_estimate_has_the_digits_that_its_limits_need(effect, is_ratio, text):
    assert wording.effect_text(effect, is_ratio) == text
