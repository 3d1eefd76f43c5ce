# Who gets the new drug, as PROC LOGISTIC would fit it.
request_id: logistic
request_dir: exchange_logistic
dp_cd_list: 1 2 3
test_env_cd: 1  # run the three sites in this process
test_sites: [site1/site.yaml, site2/site.yaml, site3/site.yaml]
reg_ds_in: cohort

runs:
  - RunID: rx
    regr_type_cd: logistic
    dependent_vars: treated
    event_lev: 1
    independent_vars: age female diabetes kidney
    class_vars: kidney
    class_ref: {kidney: normal}
