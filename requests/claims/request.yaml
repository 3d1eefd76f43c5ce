title: The new drug and bleeding, from claims
request_id: claims
request_dir: ../exchange
dp_cd_list: 1 2 3
test_env_cd: 1  # run the three sites in this process
test_sites: [../site1/site.yaml, ../site2/site.yaml, ../site3/site.yaml]
labels:
  treated: {label: Drug, levels: {1: New drug, 0: Old drug}}
  age: Age, years

reg_ds_in: cohort
records_in: claims
person_var: id
code_var: code
day_var: day  # counted from the first dose
one_round: true

runs:
  - RunID: ps
    label: Propensity score
    regr_type_cd: logistic
    by_site: true
    dependent_vars: treated
    independent_vars: age
    force_vars: age
    code_covariates: 365
    lasso: cv

  - RunID: bleed
    label: Bleeding
    regr_type_cd: cox
    dependent_vars: days
    outcome_codes: BLEED
    independent_vars: treated
    strata_vars: dp_cd
    ties: efron
    ps_runid: ps
    ps_weight: overlap
    negative_controls:
      NC1 NC2 NC3 NC4 NC5 NC6 NC7 NC8 NC9 NC10 NC11 NC12 NC13 NC14 NC15 NC16 NC17 NC18 NC19 NC20
      NC21 NC22 NC23 NC24 NC25 NC26 NC27 NC28 NC29 NC30 NC31 NC32 NC33 NC34 NC35 NC36 NC37 NC38 NC39 NC40
