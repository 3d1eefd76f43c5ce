"""The keys of each released format, whose readers refuse any other. These lists never change."""

KEYS_1 = frozenset(
    {
        *("RunID", "reg_ds_in", "dp_cd_list", "regr_type_cd", "dependent_vars", "independent_vars"),
        *("NOINT", "Freq", "Weight", "tbl_intial_est", "xconv", "max_iter_nb", "censoring_var"),
        *("censoring_lev", "strata_vars", "ties", "tbl_events_time_set", "alpha", "groups"),
        *("max_numb_of_grp", "min_count_per_grp_glob", "class_vars", "class_ref", "robust"),
        *("id_var", "entry_var", "event_lev", "ph_test", "ps_runid", "ps_weight", "ps_truncate"),
        *("by_site", "km_var", "time_unit"),
    }
)
FAMILIES_1 = ("linear", "logistic", "cox")
WEIGHTS_1 = ("ate", "att", "overlap", "stabilized")
KEYS_2 = KEYS_1 | {
    *("secure_sums", "offset_var", "class_levels", "splines", "interactions"),
    *("km_unit", "risk_times", "competing_lev", "max_time", "ridge"),
    *("one_round", "firth", "ps_trim", "ps_match", "ps_caliper"),
    *("ps_strata", "exposure_var", "describe_vars", "time_per_year", "subgroups"),
    *("derive", "where"),
}
