# Examples 1 and 2 of Vilk et al. `dra-center demo` splits recid_dr.csv by dp_cd and runs this.
request_id: rossi
request_dir: ../exchange
dp_cd_list: 1 2 3
wait_time_min: 0.2
wait_time_max: 300

reg_ds_in: RECID_DR
regr_type_cd: 10
dependent_vars: week
independent_vars: fin age prio
censoring_var: arrest

runs:
  - RunID: dc1
    tbl_intial_est: Cox_Model_Coeff_0
    tbl_events_time_set: RECID_Events_Time_Set
    xconv: 1e-4
  - RunID: dc2
    strata_vars: dp_cd
    ties: efron
