# Does the new drug change the risk of bleeding? The true hazard ratio is 0.7.
request_id: study
request_dir: exchange
dp_cd_list: 1 2 3
test_env_cd: 1  # run the three sites in this process
test_sites: [site1/site.yaml, site2/site.yaml, site3/site.yaml]
reg_ds_in: cohort

runs:
  - RunID: ps
    regr_type_cd: logistic
    dependent_vars: treated
    independent_vars: age female diabetes kidney dp_cd
    class_vars: kidney dp_cd
    class_ref: {kidney: normal}

  - RunID: crude
    regr_type_cd: cox
    dependent_vars: days
    censoring_var: bleed
    independent_vars: treated
    strata_vars: dp_cd
    ties: efron

  - RunID: weighted
    regr_type_cd: cox
    dependent_vars: days
    censoring_var: bleed
    independent_vars: treated
    strata_vars: dp_cd
    ties: efron
    ps_runid: ps
    ps_weight: stabilized
    km_var: treated
    ph_test: identity
