"""Each sentence that the privacy officer signs for, by its first words, and the tests behind it."""

import re

from support.cohorts import PROJECT
from support.manual import page

SHOWN_BY = {
    "No row, no person's id": "no_marker_leaves the_linear_factor_holds_no_row",
    "Within the limits": (
        "no_one_can_be_solved_for_and_no_description_is_lost "
        "a_person_is_found_only_with_the_rule_off"
    ),
    "Your site remembers": "it_holds_no_value_and_outlasts_its_requests_folder",
    "A total that would set": (
        "a_run_one_person_from_another_keeps_its_estimate_counts_and_tables "
        "a_refusal_is_foreseen_names_the_other_run_and_its_remedies_work"
    ),
    "If that memory is damaged": (
        "a_site_that_has_lost_any_of_it_says_so_and_sends_nothing "
        "nor_does_one_that_has_lost_all_of_it_until_it_is_told_to_forget"
    ),
    "Your config decides": (
        "each_guard_refuses_and_sends_no_numbers a_guard_refuses_just_below_its_threshold"
    ),
    "Only the tables": (
        "the_table_of_what_leaves_is_the_records_own "
        "a_record_that_no_part_of_the_run_declares_does_not_leave"
    ),
    "They hold counts": "a_reply_holds_only_what_is_listed a_rare_code_is_not_named",
    "A warning is in fixed words": (
        "a_site_that_makes_free_text_fails_the_run_and_sends_none_of_it no_marker_leaves"
    ),
    "It sees your site's totals": "a_description_that_is_near_nothing_is_exact",
    "If the request has secure_sums": (
        "only_the_sum_over_all_the_sites_opens the_counts_open_to_the_sites_and_not_to_the_center"
    ),
    "With site_results": (
        "the_sites_estimates_are_those_of_the_clear "
        "one_site_with_few_events_keeps_every_sites_estimate_shut"
    ),
    "They get the pooled": "one_sites_refusal_is_not_told_to_the_others",
    "Under secure_sums they see": "the_other_sites_see_no_level_of_the_one_whom_a_design_drops",
    "With keys": (
        "the_fit_is_the_same_and_nothing_carried_can_be_read one_site_cannot_answer_for_another"
    ),
    "Without keys": "without_keys_a_reply_can_be_read_by_whoever_carries_it",
    "Counts of people and events": "the_scan_finds_small_counts_without_the_key",
    "At min_cell_size: 11": "no_small_count_is_received",
    "A new config says ask": "init_writes_ask formulas_wait_and_no_round_is_lost",
    "An approval covers": (
        "an_approval_covers_exactly_what_was_read "
        "a_later_request_with_the_same_id_cannot_borrow_an_approval"
    ),
    "While it is false": "nothing_for_one_event_time_passes_without_the_opt_in",
    "If you set it": "sums_by_event_time_give_the_covariates_of_one_who_leaves_alone",
    "Lowering another guard": "with_the_rule_off_people_can",
    "dra gives exact results": "asking_again_gives_nothing_to_average",
    "If all of a total's": "a_group_that_shares_a_value_shows_it",
    "Someone who knows all but one": "who_knows_all_but_one_of_a_group_learns_the_last",
    "Two runs that differ": "two_fits_of_the_exposure_show_one_persons_group_and_event",
    "Two curves": "two_curves_cut_on_nearby_days_show_the_events_between",
    "Two exact Cox fits": "two_fits_of_the_exposure_show_roughly_one_persons_day",
    "Among few events": "a_fit_of_few_events_shows_their_order",
    "One can ask": (
        "a_condition_can_ask_after_one_person_which_is_why_formulas_need_approval "
        "a_formula_that_caps_one_value_shows_it"
    ),
    "A refusal hints": "a_refusal_hints_at_a_small_count",
    "The center and all the other": "the_others_together_can_open_a_sites_masked_totals",
    "The same people under": "the_same_people_under_another_name_are_not_compared",
    "If people have several rows": "without_an_id_each_row_counts_as_a_person",
    "The other sites see": "the_other_sites_see_the_networks_small_counts",
    "Keep identifiers out": "each_guard_refuses_and_sends_no_numbers",
    "Read the page": "the_page_on_a_study_in_the_clear the_page_on_a_masked_study",
    "It gives the formulas": "the_page_gives_the_fewest_people_behind_a_number",
    "To read replies": "a_held_reply_leaves_only_on_release_and_with_the_same_bytes",
    "What dra-site show": "release_sends_nothing_of_a_later_round_than_was_shown",
    "Check the ledger": "the_ledger_lists_every_file_that_left an_altered_ledger_shows",
    "Protect and back up": "the_residual_file_has_the_models_columns_and_keep_vars",
    "To try this": "the_tutorial_and_the_privacy_officers_look_at_it",
}


def sentences():
    text = page("privacy.md").partition("## The promise")[2].partition("```")[0]
    # Headings, the tables' headers and first cells, and labels in bold state nothing.
    text = re.sub(
        r"^#.*|^.*\n\|---.*|^\|[^|]*|\*\*.*?\*\*|^(-|\d\.) ", "", text, flags=re.MULTILINE
    )
    text = re.sub(r"\]\(.*?\)|[`\[|]", "", text)
    return re.split(r"(?<=\.) ", " ".join(text.split()))


def test_every_sentence_names_tests_that_exist():
    for sentence, opening in zip(sentences(), SHOWN_BY, strict=True):
        assert sentence.startswith(opening)
    sources = (path.read_text(encoding="utf-8") for path in PROJECT.glob("tests/*/test_*.py"))
    tests = set(re.findall(r"^def test_(\w+)", "\n".join(sources), re.MULTILINE))
    assert set(" ".join(SHOWN_BY.values()).split()) - tests == set()
