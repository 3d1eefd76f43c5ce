title: The new drug and liver injury
request_id: liver
request_dir: ../exchange/liver
secure_sums: true  # site 4 has too few events to answer in the clear
dp_cd_list: 1 2 3 4
known_keys: ../network.keys
test_env_cd: 1  # run the four sites in this process
test_sites: [../site1/site.yaml, ../site2/site.yaml, ../site3/site.yaml, ../site4/site.yaml]
labels:
  treated: {label: Drug, levels: {1: New drug, 0: Usual care}}
  age: Age, years
  female: {label: Female, levels: {0: "no", 1: "yes"}}
  diabetes: {label: Diabetes, levels: {0: "no", 1: "yes"}}
  kidney: Kidney disease
  liver: Liver injury

reg_ds_in: cohort
one_round: true
regr_type_cd: cox
dependent_vars: liver_days
censoring_var: liver
independent_vars: treated
strata_vars: dp_cd
ties: efron
time_per_year: 365.25

runs:
  - RunID: ps
    label: Propensity score
    regr_type_cd: logistic
    by_site: true
    dependent_vars: treated
    independent_vars: age female diabetes kidney
    class_vars: kidney
    class_levels: {kidney: normal mild severe}
    class_ref: {kidney: normal}

  - {RunID: overlap, label: Overlap weights, ps_runid: ps, ps_weight: overlap}
  - {RunID: crude, label: Crude}
