"""The keys of format 1, whose readers refuse any other. This list never changes."""

KEYS = frozenset(
    {
        *("RunID", "reg_ds_in", "dp_cd_list", "regr_type_cd", "dependent_vars", "independent_vars"),
        *("NOINT", "Freq", "Weight", "tbl_intial_est", "xconv", "max_iter_nb", "censoring_var"),
        *("censoring_lev", "strata_vars", "ties", "tbl_events_time_set", "alpha", "groups"),
        *("max_numb_of_grp", "min_count_per_grp_glob", "class_vars", "class_ref", "robust"),
        *("id_var", "entry_var", "event_lev", "ph_test", "ps_runid", "ps_weight", "ps_truncate"),
        *("by_site", "km_var", "time_unit"),
    }
)
FAMILIES = ("linear", "logistic", "cox")
WEIGHTS = ("ate", "att", "overlap", "stabilized")
