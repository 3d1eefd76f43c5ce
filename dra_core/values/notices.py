"""Every warning that a site can send: fixed words, with slots for names and whole numbers."""

from enum import StrEnum
from typing import Self

_SHORT_HEADER = "The header has one name fewer than the rows have cells. "
_CHECK_HEADER = " Check that, or save the file with a name for every column."
_CHECK_ROWS = " Check the number of rows, or save it in another format."


class Words(StrEnum):
    """A warning's template. Only the two on the score's strata hold a count, which is of strata."""

    # On a file
    ROW_NAMES = (
        f"{_SHORT_HEADER}The first cell of each row was taken for R's row name.{_CHECK_HEADER}"
    )
    CLOSING_DELIMITER = (
        f"{_SHORT_HEADER}The empty last cell of each row was taken for no column.{_CHECK_HEADER}"
    )
    ZEROS_LEFT_OUT = (
        "The transport file is padded with NUL bytes, which cannot be told from last rows that are "
        f"0 in every column. They were not read.{_CHECK_ROWS}"
    )
    ZEROS_READ = (
        "The transport file's last rows are 0 in every column, which cannot be told from padding "
        f"with NUL bytes. They were read as rows.{_CHECK_ROWS}"
    )

    # On a column
    NEVER_COMPUTED = (
        'The formulas in column "{}" may never have been computed. Recalculate the workbook in a '
        "spreadsheet program and save it."
    )
    ERROR_CELLS = (
        'Column "{}" has a spreadsheet\'s error cells, which count as missing. Correct the '
        "formulas behind them."
    )
    ONE_LEVEL = (
        'In column "{}", two spellings read as the same number, and count as one level. If leading '
        "or trailing zeros tell codes apart, put a letter before each code."
    )
    NO_VALUE = (
        'Column "{}" has words or zeros in place of some numbers or dates, and those count as '
        "missing. If they are values, list it as text under column_kinds."
    )
    DIGITS = (
        'Column "{}" has numbers such as 20200131, which were read as dates. To settle it, list it '
        "as date or number under column_kinds."
    )
    SECONDS = (
        'Column "{}" has numbers as large as SAS datetimes, and a difference of those is in '
        "seconds. To settle it, list it as date or number under column_kinds."
    )
    FAR_DATE = (
        'Column "{}" has dates such as 9999-12-31 or 1900-01-01, which do not count as missing. If '
        "they stand for no date, test for them in the expression."
    )
    SPELLING = (
        'Column "{}" has a number that is spelled in two ways, such as 042 and 0042, and those '
        "count as equal. To keep them apart, list it as text under column_kinds."
    )
    LETTER_CASE = (
        'Column "{}" has values that differ only in letter case, from each other or from those in '
        "the request, and they count as distinct. Recode them at the site."
    )
    CASE_OF_LEVELS = "Some levels of {} differ only in letter case, and count as distinct."

    # On coded records
    FEW_LINKED = (
        "Under half of the people, or of those with long ids, have any record. Unless the file "
        'holds only a few codes, check that it is whole, and that "{}" is written alike in both '
        "files. A spreadsheet cuts ids to 15 digits."
    )
    UNDATED_RECORDS = 'Some records have no day in "{}", and were passed over. Give each its day.'
    RECORDS_IN_SECONDS = (
        'By "{}", most records lie over a century from their index date, so it may hold seconds, '
        "which were taken for days. Store it and index_var as dates, or list it as date or number "
        "under column_kinds."
    )
    FAR_RECORDS = (
        'Some records have a day in "{}", or an index date, such as 9999-12-31 or 1900-01-01, '
        "which counts as a true date. If it stands for no date, make it missing."
    )
    NEGATIVE_SUPPLY = (
        "Some fills have a negative supply, and were passed over; or none, and cover one day; or "
        "one of 999 days or more. `dra-site check` tells the site which."
    )
    STRANGERS = (
        "Some records were passed over because their person or visit is not in its table, or a "
        "table has none of the study's people. `dra-site check` tells the site which."
    )
    NO_CODES = (
        "No code is a term of the score, so it allows for the named covariates alone. Check that "
        "the records reach back before the index date, and that exclude_codes is not too wide."
    )
    NO_CODE_CHOSEN = (
        "The lasso chose no code, so the score allows for the named covariates alone. That is "
        "usual at a small site. Give a smaller lasso, or derive the main confounders with has() "
        "and force them."
    )
    CODES_SEPARATE = (
        "The score all but separates the groups. Most often the drugs' own codes are among its "
        "terms. If so, list every one of them in exclude_codes. If not, force fewer terms."
    )

    # On times
    NEAR_TIES = (
        "Some times differ only by rounding, and count as distinct. Set time_unit to tie them."
    )
    # The center knows a trend that was held back by these words.
    NO_TREND = (
        "Events are too few here, or too near another run's, to send their trend over time. So "
        "ph_test lacks this site."
    )
    EVENTS_LOST = (
        "The fit lacks the events of rows that begin and end within one time_unit. Remove "
        "time_unit, or make it no longer than the shortest row."
    )

    # On groups and scores
    ONE_GROUP = "Only one group of {} is here, so no one is compared here."
    NO_SCORES = "The propensity model {} has only one group here, so no row has a score."
    SEPARATION = (
        "The propensity model {} separates the groups here, so some scores are 0 or 1. Set ridge, "
        "or use fewer covariates."
    )
    PENALISED_SEPARATION = (
        "The propensity model {} all but separates the groups here. Force fewer terms, raise the "
        "penalty, or remove any covariate that stands for the drug."
    )
    TELLING_CODES = (
        "These codes correlate with treatment at 0.5 or more: {}. Such a code is most often the "
        "drug itself. If so, list it in exclude_codes."
    )
    TELLING_CODE_UNNAMED = (
        "A code correlates with treatment at 0.5 or more, but too few people have it or lack it "
        "for it to be named. It is most often the drug itself. If so, list it in exclude_codes."
    )
    NO_MATCHES = "No rows could be matched here."
    ONE_STRATUM = (
        "The scores make {} stratum with both groups here, not {}: the others would split tied "
        "scores, or lack a group."
    )
    FEWER_STRATA = (
        "The scores make {:,} strata with both groups here, not {}: the others would split tied "
        "scores, or lack a group."
    )

    # On people with several rows
    CHANGES_WITHIN_ID = (
        'Column "{}" changes within one {}, so the propensity model {} is fitted to rows, and a '
        "person with more rows counts for more. If an id is a person, give every row the values of "
        "their first."
    )
    SCORES_BY_PERSON = (
        "These scores are fitted to one row for each {}, but ps_fit of run {} is of a fit to all "
        "the rows. Give that run id_var too."
    )
    SCORES_BY_ROW = (
        "The propensity model {} is fitted to rows, so a person with more rows counts for more. "
        "Give it by_site: true and id_var: {}."
    )
    CLUSTERS = (
        "The rows of one {} overlap in time, so it is taken for a cluster, and each row is counted "
        "as a person. If it is a person, correct the times."
    )
    OVERLAP = "Some rows of one {} overlap, so that time counts twice. Correct them."
    SWITCHING = (
        "{} changes within a person. table1, balance and ps_dist describe each person at their "
        "first row; rates and weight_sum count them in each group that they are ever in."
    )


class Notice(str):
    """A template with its slots filled: each by a whole number, a name, or several names."""

    names: list[str]  # which a site's gate holds to those of the request

    def __new__(cls, words: Words, *slots: int | str | tuple[str, ...]) -> Self:
        filled = (" ".join(slot) if isinstance(slot, tuple) else slot for slot in slots)
        notice = super().__new__(cls, Words(words).format(*filled))
        named = (s if isinstance(s, tuple) else (s,) for s in slots if not isinstance(s, int))
        notice.names = [str(name) for names in named for name in names]
        return notice
