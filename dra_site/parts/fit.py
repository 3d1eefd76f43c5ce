"""The model's sums. Each family's are in `analyses/`."""

from collections.abc import Iterable
from dataclasses import replace

from dra_core.plan import Family
from dra_core.plan.names import once_each
from dra_core.records.masked import FIT
from dra_core.records.replies import Moments
from dra_core.records.tasks import Coefficients
from dra_site.analyses.run import SiteRun
from dra_site.cohort.roles import STATUS
from dra_site.cohort.sample import Encoding
from dra_site.cohort.survey import Question
from dra_site.memory.totals import IfNear, Total
from dra_site.parts import Asked, Declaring, SitePart
from dra_site.release.drafts import AllStrata, Draft

_MOST_SIDES = 32  # of the flags of a linear model, which would otherwise fill the span


class SiteFitPart(SitePart):
    def totals(self, run: SiteRun, declaring: Declaring) -> Iterable[Total]:
        """A fit of the exposure alone sums no covariate, unless its weights stand for them."""
        plan, sample, flags = run.plan, run.after, run.fit.census.flags
        model, is_known = plan.model, bool(declaring.weights)
        hides_counts = declaring.counts and model.family is not Family.COX
        if run.counts.is_exposure_alone and not (is_known or hides_counts):
            return
        linear = [model.outcome] * (model.family in (Family.LINEAR, Family.POISSON))
        measures = plan.sources(
            once_each(
                (*model.covariates, *linear, *filter(None, [model.offset])), but=plan.exposure or ""
            )
        )
        like = Total(FIT, measures | declaring.weights | declaring.counts, IfNear.REFUSE)
        everyone = Question(
            by_group=sample.plan.exposure is not None and bool(is_known or declaring.counts)
        )
        named = {name: at for at, name in enumerate(flags.names, 1)}
        terms = sample.encoding(run.fit.census.terms.uncentred)
        questions = {
            "": replace(
                everyone, outcome=True, terms=terms, flags=named, flag_columns=flags.encoding
            )
        }
        if model.family is not Family.LINEAR:
            questions[" events"] = replace(everyone, among="event")
        if model.fine_gray:
            codes = [
                at
                for at, code in enumerate(sample.labels(STATUS))
                if code in model.competing_values
            ]
            questions[" competing"] = replace(everyone, statuses=tuple(codes))
        for name, question in questions.items():
            for arm, (members, sketches) in enumerate(declaring.surveyor.survey(sample, question)):
                total = replace(
                    like, name=FIT + name + " treated" * arm, members=members, sketches=sketches
                )
                yield replace(total, has_products=not name and model.family is not Family.COX)
        if model.family is Family.LINEAR and declaring.judges_pairs:
            for name, column in zip(
                flags.names[:_MOST_SIDES], flags.encoding.columns, strict=False
            ):
                ((members, _),) = declaring.surveyor.survey(
                    sample, Question(side=Encoding([column]))
                )
                yield replace(like, name=f"{FIT} {name}", members=members, is_side=True)

    def first(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        drafts = run.fit.describe(asked.task)
        if run.counted is run.fit:
            return drafts
        counting = (Moments, AllStrata)
        counted = (
            draft for draft in run.counted.describe(asked.task) if isinstance(draft, counting)
        )
        return [*counted, *(draft for draft in drafts if not isinstance(draft, counting))]

    def later(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return run.fit.evaluate(asked.task, asked.keep_rows) if Coefficients in asked.task else ()


PART = SiteFitPart()
