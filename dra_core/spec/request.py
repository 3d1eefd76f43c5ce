"""REQUEST.yaml. It is in the core because a site may check one before it is sent."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from dra_core.config.settings import (
    FileName,
    Keys,
    Keyword,
    Location,
    Settings,
    Transfer,
    Waits,
    Words,
)
from dra_core.config.yaml_file import read_mapping
from dra_core.errors import ConfigError
from dra_core.limits import MAX_RUNS
from dra_core.plan import Family
from dra_core.plan.blinding import obstacles_to_blinding, propensity_runs
from dra_core.plan.codes import patterns_in
from dra_core.plan.effects import TIMES
from dra_core.plan.formulas import names_read, needed
from dra_core.plan.names import SET_VARIABLE, SITE_VARIABLE, is_among
from dra_core.plan.obstacles import clash_with_score
from dra_core.spec.claims import LAYOUT
from dra_core.spec.code_sets import sets_named
from dra_core.spec.cohort import CohortKeys, pairs_of
from dra_core.spec.families import FAMILY_KEYS, family_named
from dra_core.spec.presentation import Presentation, RunPresentation
from dra_core.spec.raw import OF_A_PREPARED_FILE, RawKeys
from dra_core.spec.rows import Sites
from dra_core.spec.run import RunSpec
from dra_core.spec.scores import NEED_SCORES
from dra_core.spec.terms import products_in
from dra_core.text import did_you_mean

# In SAS these are parameters of each call, so a run may carry them too.
OF_THE_PROCESS = ("wait_time_min", "wait_time_max", "test_env_cd")
# What a run may carry beside the keys of its model.
OF_A_RUN = (*OF_THE_PROCESS, *RunPresentation.spellings(), "last_runid_in")
# The macro ignores these where they are "not relevant", and wrappers rely on that.
_IGNORED_ELSEWHERE = (
    *("NOINT", "tbl_intial_est", "censoring_var", "censoring_lev", "ties", "tbl_events_time_set"),
)
_MOST_FAULTS = 50


class RequestSettings(Presentation, Keys, Waits):
    request_id: FileName
    request_dir: Location = Field("exchange", validate_default=True)
    transfer: Annotated[Transfer, Keyword] = Transfer.SHARED
    dp_cd_list: Sites | None = None
    infolder: Location = Field(".", validate_default=True)
    test_env_cd: bool = False
    test_sites: Annotated[tuple[Location, ...], Words] = ()


class _Closing(Settings):
    last_runid_in: bool = True


@dataclass(frozen=True)
class Request:
    path: Path
    settings: RequestSettings
    runs: tuple[RunSpec, ...]
    closes: bool  # False leaves it open for runs to be added
    names: dict[str, RunPresentation]  # by each run's key
    is_blind: bool = False

    @property
    def sites(self) -> tuple[str, ...]:
        named = (site for run in self.runs for site in run.sites)
        return tuple(dict.fromkeys(self.settings.dp_cd_list or named))


def load_request(path: Path) -> Request:
    return parse_request(read_mapping(path), path)


def parse_request(given: dict[str, Any], path: Path) -> Request:
    if "dp_cd" in given and "runs" not in given:
        raise ConfigError(f"{path} is a site's config. Name a request file here.")
    own, naming = RequestSettings.spellings(), RunPresentation.spellings()
    top = RunSpec.spell(given, str(path), also=[*own, "runs", "last_runid_in"])
    listed = top.pop("runs", None)
    if not isinstance(listed, list) or not listed or not all(isinstance(r, dict) for r in listed):
        raise ConfigError(f'{path}: "runs" must list the runs, each beginning "- RunID: name".')
    if len(listed) > MAX_RUNS:
        raise ConfigError(f"{path} is over the limit of {MAX_RUNS} runs. Split it into requests.")
    process = {key: top[key] for key in own if key in top}
    defaults = {key: value for key, value in top.items() if key not in own or key == "dp_cd_list"}
    kinds = defaults.pop("column_kinds", None)
    common = CohortKeys.parse({"column_kinds": kinds or {}}, str(path))
    runs: list[RunSpec] = []
    by_key: dict[str, RunSpec] = {}
    faults, names = [], {}
    unnamed = RunPresentation()
    for number, block in enumerate(listed, 1):
        name = next(
            (v for k, v in block.items() if k.casefold() == "runid" and v), f"number {number}"
        )
        where = f"{path}: run {str(name)[:64]}"
        keys = RunSpec.spell(block, where, also=OF_A_RUN)
        labels = {key: keys.pop(key) for key in naming if key in keys}
        named = RunPresentation.parse(labels, where) if labels else unnamed
        process |= {key: keys.pop(key) for key in OF_THE_PROCESS if key in keys}
        last = keys.pop("last_runid_in", top.get("last_runid_in"))
        closes = last is None or _Closing.parse({"last_runid_in": last}, where).last_runid_in
        try:
            run = RunSpec.parse(_with_sets(_with_defaults(keys, defaults)), where)
        except ConfigError as error:
            faults.append(str(error))
            continue
        run = _without_idle_defaults(run, keys)
        names[run.key] = named
        linked = run.scored_by(by_key.get(run.ps_runid.casefold())) if run.ps_runid else run
        runs.append(_with_kinds(linked, common.column_kinds, where))
        by_key.setdefault(run.key, runs[-1])
    if faults:
        raise ConfigError("\n".join(faults[:_MOST_FAULTS]))
    settings = RequestSettings.parse(process, str(path), path.parent)
    request = Request(path, settings, tuple(runs), closes, names)
    _check_together(request)
    if any(run.blind for run in runs):
        request = _blinded(request)
    _require_used(defaults, request)
    _require_read(common.column_kinds, runs, str(path), "no run reads")
    return request


def _blinded(request: Request) -> Request:
    """It stays open, and its propensity runs are the same as they will be once it is not blind."""
    scoring = propensity_runs([run.plan for run in request.runs])
    runs: dict[str, RunSpec] = {}
    for run in request.runs:
        if not (run.blind or run.key in scoring):
            raise ConfigError(
                f"{request.path}: run {run.run_id}: blind holds for all runs. Give it once, above"
                " them."
            )
        scored = run.propensity and runs[run.propensity.key]
        runs[run.key] = run.unblinded() if run.key in scoring else run.scored_by(scored)
    obstacles = obstacles_to_blinding([run.plan for run in runs.values()])
    if faults := [f"{request.path}: run {p.run_id}: under blind, {why}" for p, why in obstacles]:
        raise ConfigError("\n".join(faults[:_MOST_FAULTS]))
    return replace(request, runs=tuple(runs.values()), closes=False, is_blind=True)


def _with_defaults(keys: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A default applies only to the runs that it makes sense for."""
    merged = {key: value for key, value in defaults.items() if key != "last_runid_in"} | keys
    try:
        family = FAMILY_KEYS[family_named(merged.get("regr_type_cd"))]
    except ValueError:
        return merged  # validation names the fault
    idle = {key for key in merged if not family.takes(key)}
    if _folded(merged.get("ps_runid")) <= _folded(merged.get("RunID")):  # none, or this very run
        idle |= {"ps_runid", *NEED_SCORES}
    else:
        idle |= {"missing_covariates"}
    if "ps_match" in keys:
        idle |= {"ps_weight", "ps_truncate", "ps_strata"}
    if "ps_match" not in merged or {"ps_weight", "ps_strata"} & set(keys):
        idle |= {"ps_match", "ps_caliper", "ps_exact"}
    if _is_true(merged.get("by_site")):
        idle |= {"exposure_var", "subgroups", "describe_vars"}
    if not _is_true(merged.get("secure_sums")):  # in the clear they come anyway
        idle |= {"site_results"}
    if keys.get("outcome_codes"):
        idle |= {"censoring_var", "censoring_lev", "competing_lev"}
    elif keys.get("censoring_var"):
        idle |= {"outcome_codes", "competing_codes"}
    if keys.get("treated_codes"):
        idle |= {"reg_ds_in", *OF_A_PREPARED_FILE}
    elif keys.get("reg_ds_in"):
        idle |= set(RawKeys.spellings())
    if not merged.get("km_var"):
        idle |= {"km_unit", "risk_times"}
    is_profiled = "censoring_var" not in idle and _is_true(merged.get("one_round"))
    if not (is_profiled or {"exposure_var", "ps_runid"} & set(merged) - idle):
        idle |= {"describe_vars", "time_per_year"}
    ignored = () if keys.get("outcome_codes") else _IGNORED_ELSEWHERE
    insisted = set(keys) - set(ignored)
    merged = {key: value for key, value in merged.items() if key not in idle - insisted}
    if "class_vars" not in keys:
        covariates = _folded(merged.get("independent_vars")) | _folded(merged.get("describe_vars"))
        if _is_true(merged.get("secure_sums")) and not merged.get("class_levels"):
            covariates |= _folded(merged.get("km_var"))  # so that its levels are found
        named = _names(merged.get("class_vars"))
        merged["class_vars"] = [name for name in named if name.casefold() in covariates]
    classes = _folded(merged["class_vars"])
    for key in ("class_ref", "class_levels"):
        if key not in keys and isinstance(by_name := merged.get(key), dict):
            merged[key] = {n: value for n, value in by_name.items() if n.casefold() in classes}
    return merged | _effects_by_default(keys, merged) | _formulas_together(keys, defaults)


def _effects_by_default(keys: dict[str, Any], merged: dict[str, Any]) -> dict[str, Any]:
    covariates, kept = _folded(merged.get("independent_vars")), dict[str, Any]()
    if "splines" not in keys and isinstance(splines := merged.get("splines"), dict):
        numbers = covariates - _folded(merged["class_vars"])
        kept["splines"] = {n: knots for n, knots in splines.items() if n.casefold() in numbers}
    if "interactions" not in keys:
        products = _names(products_in(merged.get("interactions")))
        kept["interactions"] = [p for p in products if _folded(p.split(TIMES)) <= covariates]
    return kept


def _formulas(keys: dict[str, Any], key: str) -> list[Any]:
    return pairs_of(keys[key], labelled=key == "derive") if keys.get(key) else []


def _formulas_together(keys: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A run's own follow the request's. One of the same name replaces it, and a blank drops it."""
    together = {}
    for key in ("derive", "where"):
        try:
            common, own = _formulas(defaults, key), _formulas(keys, key)
        except ValueError:
            together[key] = [defaults.get(key) or {}, keys.get(key) or {}]
            continue  # validation names the fault
        if common and own:
            replacing = {str(name).casefold(): (name, text) for name, text in own}
            named = {str(name).casefold() for name, _ in common}
            pairs = [replacing.get(str(pair[0]).casefold(), pair) for pair in common]
            pairs = [(name, text) for name, text in pairs if text not in (None, "")]
            together[key] = pairs + [p for p in own if str(p[0]).casefold() not in named]
    return together


def _without_idle_defaults(run: RunSpec, keys: dict[str, Any]) -> RunSpec:
    """So that a column derived for one run neither edits the others nor makes them need more."""
    if run.derive:
        own = [str(name).strip() for name, _ in _formulas(keys, "derive")]
        used = needed(run.derive, [*own, *run.plan.variables, *names_read(run.where)])
        run = run.model_copy(update={"derive": used})
    if run.code_sets:
        named = sorted(sets_named(run.code_sets, run.patterns))
        run = run.model_copy(update={"code_sets": {name: run.code_sets[name] for name in named}})
    if run.plan.reads_records or patterns_in(run.derive) or not run.keys_given() & set(LAYOUT):
        return run
    return run.model_copy(update=dict.fromkeys(LAYOUT))


def _with_kinds(run: RunSpec, common: Mapping[str, str], where: str) -> RunSpec:
    """A run takes the common kinds, and its propensity run's, of the columns that it reads."""
    _require_read(run.column_kinds, [run], where, "the run does not read")
    if run.propensity:
        theirs = run.propensity.column_kinds
        common = {n: kind for n, kind in common.items() if not is_among(n, theirs)} | theirs
    if not common:
        return run
    read, own = run.plan.columns_read, run.column_kinds
    taken = {n: kind for n, kind in common.items() if is_among(n, read) and not is_among(n, own)}
    settled = RunSpec.parse(run.as_keys() | {"column_kinds": taken | own}, where)
    return settled.scored_by(run.propensity)


def _require_read(names: Collection[str], runs: Iterable[RunSpec], where: str, fault: str) -> None:
    read = tuple({name for run in runs for name in run.plan.columns_read}) if names else ()
    for name in names:
        if not is_among(name, read):
            hint = did_you_mean(name, read) or " Remove it."
            raise ConfigError(
                f'{where}: column_kinds has "{name}", which {fault} from the data set.{hint}'
            )


def _with_sets(keys: dict[str, Any]) -> dict[str, Any]:
    """A conditional analysis is within sites, and has no weights unless they are asked for."""
    strata = keys.get("strata_vars")
    if SET_VARIABLE not in _folded(strata) or not (keys.get("ps_match") or keys.get("ps_strata")):
        return keys
    site = [] if SITE_VARIABLE in _folded(strata) else [SITE_VARIABLE]
    weights = {} if keys.get("ps_match") else {"ps_weight": "none"}
    return weights | keys | {"strata_vars": [*site, *_names(strata)]}


def _names(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [str(name) for name in value]
    return str(value or "").replace(",", " ").split()


def _folded(value: Any) -> set[str]:
    return set(map(str.casefold, _names(value))) if value else set()


def _is_true(value: Any) -> bool:
    return bool(_folded(value) & {"true", "1", "yes", "on"})


def _check_together(request: Request) -> None:
    path, settings = request.path, request.settings
    if settings.test_env_cd and not settings.test_sites:
        raise ConfigError(
            f"{path}: test_env_cd is 1, so test_sites must list the sites' config files."
        )
    earlier: dict[str, RunSpec] = {}
    sites, is_masked = set(request.sites), any(run.secure_sums for run in request.runs)
    for run in request.runs:
        where = f"{path}: run {run.run_id}"
        if run.key in earlier:
            raise ConfigError(f"{where}: this RunID is used twice. Rename one.")
        if strangers := set(run.sites) - sites:
            raise ConfigError(
                f"{where}: site {min(strangers)} is not in the request's dp_cd_list. A run may only"
                " narrow that list."
            )
        if is_masked:
            _check_masked(run, request, where)
        if run.ps_runid:
            _check_propensity(run, earlier, where)
        earlier[run.key] = run


def _check_masked(run: RunSpec, request: Request, where: str) -> None:
    if run.plan.network != tuple(sorted(request.sites)):
        raise ConfigError(
            f"{where}: secure_sums and dp_cd_list hold for the whole request, since two totals that"
            " differ by a site reveal it. Give both once, above the runs."
        )
    if run.site_results != request.runs[0].site_results:
        raise ConfigError(f"{where}: site_results holds for all runs. Give it once, above them.")
    if len(request.sites) < 2:
        raise ConfigError(f"{where}: secure_sums needs other sites to hide each one. Add them.")


def _require_used(defaults: dict[str, Any], request: Request) -> None:
    """A misspelt class variable would otherwise leave the real one to be fitted as a number."""
    used = (name for run in request.runs for name in (*run.covariates, *run.describe_vars))
    covariates = {name.casefold(): name for name in used}
    products = {product.casefold() for run in request.runs for product in run.interactions}
    for product in _names(products_in(defaults.get("interactions"))):
        if product.casefold() not in products:
            raise ConfigError(
                f'{request.path}: interactions has "{product}", which no run takes. A run needs'
                " both covariates, and no interactions of its own. Correct it, or remove it."
            )
    for key in ("class_vars", "class_ref", "class_levels", "splines"):
        given = defaults.get(key)
        names = given if isinstance(given, dict) else _names(given) * (key == "class_vars")
        for name in names:
            if name.casefold() not in covariates:
                hint = did_you_mean(name, covariates.values()) or " Remove it."
                raise ConfigError(
                    f'{request.path}: {key} has "{name}", which is in no run\'s independent_vars.'
                    + hint
                )


def _check_propensity(run: RunSpec, earlier: dict[str, RunSpec], where: str) -> None:
    name = run.ps_runid or ""
    scored = earlier.get(name.casefold())
    if scored is None or scored.family is not Family.LOGISTIC or scored.ps_runid:
        hint = "" if scored else did_you_mean(name, (other.run_id for other in earlier.values()))
        raise ConfigError(
            f'{where}: ps_runid "{name}" must name an earlier logistic run that has no ps_runid'
            f" itself.{hint}"
        )
    if SET_VARIABLE in _folded(run.strata) and not run.plan.design.has_sets:
        raise ConfigError(f"{where}: ps_set needs ps_match or ps_strata to make the sets. Add one.")
    if clash := clash_with_score(run.plan):
        raise ConfigError(f"{where}: {clash}")
    if scored.dataset.casefold() != run.dataset.casefold():
        raise ConfigError(
            f"{where}: reg_ds_in must be that of its propensity run, {scored.dataset}."
        )
    if missing := set(run.sites) - set(scored.sites):
        raise ConfigError(
            f"{where}: site {min(missing)} has no scores. Add it to the dp_cd_list of {name}."
        )
