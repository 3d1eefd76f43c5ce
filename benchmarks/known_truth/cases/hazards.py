"""Cox studies: each design in each kind of network, and every number that such a study prints."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from known_truth.designs import DESIGNS, Design
from known_truth.estimands import Truth
from known_truth.readings import Case, Estimate, NullTest, Reading
from known_truth.request import COX, GROUP_NAMES, Results, ask, coefficient, e_value
from known_truth.world import EARLY, LAST_DAY, YEAR, Site, World, draw

RISK_TIMES = (EARLY, 360)
STUDY = COX | {"km_var": "x", "km_unit": EARLY, "risk_times": list(RISK_TIMES)}
STUDY |= {"periods": [EARLY], "subgroups": {"sex": [0, 1]}, "ph_test": "identity"}
STUDY |= {"describe_vars": "age diabetes", "time_per_year": YEAR}


@dataclass(frozen=True)
class Study:
    """One design in one world."""

    world: World
    design: Design
    masked: bool
    fine_gray: bool = False

    @cached_property
    def truth(self) -> Truth:
        return Truth(self.world, self.design, self.fine_gray)

    @property
    def run(self) -> dict:
        run = dict(STUDY)
        if self.world.death:
            run |= {"competing_lev": 2, "fine_gray": self.fine_gray}
        if self.world.late or self.world.recurs:
            run |= {"entry_var": "entry", "one_round": False}
        if self.world.recurs:
            run |= {"id_var": "id"}
        return run

    def __call__(self, random: np.random.Generator) -> Iterator[Reading]:
        sites = draw(self.world, random)
        found = ask(sites, self.design.runs(self.run), self.masked)
        yield from self._ratios(found)
        yield from self._tests(found)
        yield from self._rates(found)
        for time in RISK_TIMES:
            yield from self._risks(found, time)
        if not self.world.late:  # those who live to enter are not the target's people
            yield from self._table1(found)
        if self.design.keeps_everyone:
            cases = sum(rows.loc[rows["s"] == 1, "id"].nunique() for rows in sites)
            yield e_value(found, "cox", cases / sum(rows["id"].nunique() for rows in sites))

    def _ratios(self, found: Results) -> Iterator[Reading]:
        ratio = self.truth.log_ratio
        kind = "Fine-Gray" if self.fine_gray else self.design.kind
        yield coefficient(f"Hazard ratio: {kind}", "effect", ratio(), found.row("effect"))
        for sex in (0, 1):
            row = found.row("subgroups", Level=str(sex))
            yield coefficient("Hazard ratio: subgroups", f"sex {sex}", ratio(sex=sex), row)
        for end, days in ((EARLY, (0, EARLY)), (None, (EARLY + 1, LAST_DAY))):
            row = found.row("periods", To=end)
            yield coefficient("Hazard ratio: periods", f"from day {days[0]}", ratio(days=days), row)
        for at in range(len(self.world.sites)):
            row = found.row("site_est", dp_cd=at + 1, Parameter="x")
            yield coefficient("Hazard ratio: a site's own", f"site {at + 1}", ratio(site=at), row)
        row = found.row("meta", Parameter="x")
        yield coefficient("Hazard ratio: random effects", "meta", ratio(), row)

    def _tests(self, found: Results) -> Iterator[Reading]:
        world, design = self.world, self.design
        if not world.effect_of_sex:
            yield NullTest("Test: interaction", "sex", found.row("subgroups")["ProbInteraction"])
        has_effect = world.effect or world.effect_varies
        # Any other marginal ratio differs a little between times, and between sites.
        if design.is_conditional or (design.target and not has_effect):
            p = found.row("ph_test", Parameter="x")["ProbChiSq"]
            yield NullTest("Test: proportional hazards", "ph_test", p, may_be_timid=False)
            p = found.row("site_het", Parameter="x")["ProbChiSq"]
            yield NullTest("Test: heterogeneity", "site_het", p)

    @property
    def _stage(self) -> str:
        return "after" if self.design.target else "before"

    def _rates(self, found: Results) -> Iterator[Reading]:
        rates = self.truth.rates
        truths = dict(zip(GROUP_NAMES, rates, strict=True)) | {"difference": rates[1] - rates[0]}
        rows = {
            name: found.row("rates", dp_cd=None, Stage=self._stage, Group=name) for name in truths
        }
        is_whole = found.is_whole(sum(rows[name]["N"] for name in GROUP_NAMES))
        for name, row in rows.items():
            kind = "Rate" if name in GROUP_NAMES else "Rate difference"
            value = row["Rate"] if is_whole else math.nan
            yield Estimate(kind, name, truths[name], value, row["LowerCL"], row["UpperCL"])

    def _risks(self, found: Results, time: int) -> Iterator[Reading]:
        risks, means = self.truth.risks[:, time], self.truth.restricted_means(time)
        for group, kind, risk, mean in (
            ("untreated", "Risk", risks[0], means[0]),
            ("treated", "Risk", risks[1], means[1]),
            ("difference", "Risk difference", risks[1] - risks[0], means[1] - means[0]),
        ):
            row, name = found.row("risk", Time=time, Group=group), f"{group}, day {time}"
            yield Estimate(kind, name, risk, row["Risk"], row["LowerCL"], row["UpperCL"])
            value, reach = row["RMST"], 1.96 * row["RMSTStdErr"]
            yield Estimate("Restricted mean", name, mean, value, value - reach, value + reach)
        row = found.row("risk", Time=time, Group="ratio")
        with np.errstate(divide="ignore"):
            logs = np.log([risks[1] / risks[0], row["Risk"], row["LowerCL"], row["UpperCL"]])
        yield Estimate("Risk ratio", f"day {time}", *logs)

    def _table1(self, found: Results) -> Iterator[Reading]:
        for variable in ("age", "diabetes"):
            row = found.row("table1", Variable=variable, Stage=self._stage)
            is_whole = found.is_whole(row["NTreated"] + row["NUntreated"])
            for group, mean in zip(GROUP_NAMES, self.truth.means[variable], strict=True):
                value = row[f"Mean{group.title()}"] if is_whole else math.nan
                yield Estimate("Table 1's means", f"{variable}, {group}", mean, value)


# In every network the sites differ in size, in their share treated and in their risk.
UNEVEN = (Site(4000, 0.65, 0.25), Site(2500, 0.15, 0.1), Site(1500, 0.35, 0.15))
# Matching has its target only where nearly all the treated find a match.
FEW_TREATED = (Site(5000, 0.06, 0.2), Site(3000, 0.1, 0.3), Site(1500, 0.18, 0.45))
RARE = (Site(5000, 0.1, 0.008), Site(3000, 0.18, 0.012), Site(1500, 0.25, 0.02))
BURSTS = tuple(replace(site, hazard=site.hazard / 3) for site in UNEVEN)
SHORTER = (1200, 300)
EFFECT = math.log(1.6)

WEIGHTS = "ate att overlap stabilized strata_ate strata_att"
MATCHES = "matched matched_2 in_pairs"
NETWORKS = {
    "uneven": (World(UNEVEN), f"crude {WEIGHTS} in_strata adjusted trimmed pooled_score"),
    "tenth": (World(FEW_TREATED), f"{MATCHES} {WEIGHTS} in_strata"),
    "rare": (World(RARE), "firth ate att overlap matched_2 stabilized strata_att adjusted"),
    "shorter": (World(FEW_TREATED, stays=SHORTER), f"overlap {MATCHES} ate stabilized in_strata"),
    "competing": (World(FEW_TREATED, death=0.3), "att crude in_strata matched strata_ate"),
    "day_0": (World(FEW_TREATED, day_zero=40, shape=0.7), "overlap crude matched strata_att"),
    "recurrent": (World(BURSTS, frailty=20, recurs=True), "overlap crude stabilized adjusted"),
}


def _case(network: str, design: str, world: World, masked: bool, fine_gray: bool = False) -> Case:
    name = f"{network}/{design}/{'effect' if world.effect else 'null'}"
    study = Study(world, DESIGNS[design], masked, fine_gray)
    return Case(f"{name}/{'masked' if masked else 'clear'}", 30, study)


def _crossed() -> Iterator[Case]:
    """Each design takes the next mix of effect and masks. All four would take too long."""
    mixes = itertools.cycle([(0, True), (EFFECT, False), (EFFECT, True), (0, False)])
    for network, (world, designs) in NETWORKS.items():
        for design, (effect, masked) in zip(designs.split(), mixes, strict=False):
            can_mask = design != "pooled_score"  # its model names the sites
            yield _case(network, design, replace(world, effect=effect), masked and can_mask)


GRAY = World(FEW_TREATED, death=0.8, stays=(1500, 200))
LATE = World(UNEVEN, late=0.7, wait=60, shape=0.8)
VARYING = World(UNEVEN, effect=-0.3, effect_of_sex=0.5, early_effect=0.7)
REACTIONS = World(UNEVEN, effect=0.2, day_zero=10, day_zero_effect=1.5)

CASES = [
    *_crossed(),
    _case("fine_gray", "overlap", GRAY, masked=True, fine_gray=True),
    _case("fine_gray", "crude", replace(GRAY, effect=EFFECT), masked=False, fine_gray=True),
    _case("fine_gray", "matched", replace(GRAY, effect=EFFECT), masked=True, fine_gray=True),
    # Under an effect, late entry would select on the drug, and no score would have a target.
    _case("late_entry", "ate", LATE, masked=False),
    _case("late_entry", "overlap", LATE, masked=True),
    _case("late_entry", "crude", replace(LATE, effect=EFFECT), masked=True),
    _case("late_entry", "adjusted", replace(LATE, effect=EFFECT), masked=False),
    _case("reactions", "overlap", REACTIONS, masked=True),
    _case("varying", "att", VARYING, masked=False),
    _case("varying", "stabilized", VARYING, masked=True),
]
