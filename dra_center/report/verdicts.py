"""Whether each run passes the checks that a reviewer would make, against stated thresholds."""

from collections.abc import Iterator, Sequence

from dra_center.report import overlap, table1, wording
from dra_center.report.parts import Cell, Column, Grid, Part
from dra_center.report.runs import Row, Run
from dra_center.report.suppression import Suppression
from dra_center.report.table1 import MOST_IMBALANCE

_LEAST_OVERLAP, _LEAST_EFFECTIVE_SHARE, _LEAST_P = 0.5, 0.25, 0.05
_NOT_CHECKED = Cell("\N{EN DASH}", "absent")
_COLUMNS = (
    *(Column("Analysis", False), Column("Design", False)),
    Column(f"Balance\nSMD ≤ {MOST_IMBALANCE}", False),
    Column(f"Overlap\n≥ {_LEAST_OVERLAP:.0%}", False),
    Column(f"Effective\nsize\n≥ {_LEAST_EFFECTIVE_SHARE:.0%}", False),
    Column(f"Proportional\nhazards\np ≥ {_LEAST_P}", False),
    Column(f"Heterogeneity\np ≥ {_LEAST_P}", False),
)
_NOTE = (
    "✓ meets the threshold, ✗ does not, and \N{EN DASH} was not checked. Balance is the largest "
    "standardised mean difference after matching or weighting. Overlap is the area that the "
    "groups' histograms of the score share within sites, before the design. Effective size is "
    "(Σw)²/Σw² as a share of the people, in the group where that is less. Heterogeneity is "
    "Cochran's test across sites. The thresholds are conventions, not proofs."
)


def _verdict(passes: bool, value: str) -> Cell:
    return Cell(f"✓ {value}", "pass") if passes else Cell(f"✗ {value}", "fail")


def _balance(run: Run, hiding: Suppression) -> Cell:
    # Adjustment, and comparison within strata of the score, do not make the whole groups alike.
    if not (run.spec.is_weighted_by_score or run.spec.ps_match):
        return _NOT_CHECKED
    terms = table1.imbalances(run, hiding)
    known = [term for term in terms if term.after is not None]
    if not known:
        return _NOT_CHECKED
    worst = max(known, key=lambda term: abs(term.after or 0))
    size = abs(worst.after or 0)
    decimals = 3 if 0.095 < size < 0.105 and not hiding.is_on else 2
    value = wording.HIDDEN if worst.is_hidden else f"{size:.{decimals}f}"
    unknown = " (some not known)" * (len(known) < len(terms))
    return _verdict(size <= MOST_IMBALANCE, value + unknown)


def _overlap(run: Run) -> Cell:
    shared = overlap.shared_area(run)
    return _NOT_CHECKED if shared is None else _verdict(shared >= _LEAST_OVERLAP, f"{shared:.0%}")


def _effective_size(run: Run) -> Cell:
    rows = run.rows("weight_sum")
    shares = [row["EffectiveN"] / row["N"] for row in rows if row["N"] and row["EffectiveN"]]
    if not shares:
        return _NOT_CHECKED
    return _verdict(min(shares) >= _LEAST_EFFECTIVE_SHARE, f"{min(shares):.0%}")


def _test(run: Run, table: str) -> Cell:
    rows: list[Row] = [row for row in run.rows(table) if run.is_exposure(row["Parameter"])]
    if not rows or (p := rows[0]["ProbChiSq"]) is None:
        return _NOT_CHECKED
    share = rows[0].get("ISquare")
    spread = "" if share is None else f", I² {share:.0%}"
    return _verdict(p >= _LEAST_P, wording.p_value(p) + spread)


def verdicts(runs: Sequence[Run], hiding: Suppression) -> Iterator[Part]:
    rows: list[list[str | Cell]] = [
        [
            *(Cell(run.label, run_id=run.id), wording.design(run), _balance(run, hiding)),
            *(_overlap(run), _effective_size(run), _test(run, "ph_test"), _test(run, "site_het")),
        ]
        for run in runs
    ]
    yield Grid.of("Each analysis against the usual thresholds", _COLUMNS, rows, _NOTE, "Checks")
