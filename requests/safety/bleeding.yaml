title: The new drug and major bleeding
request_id: bleeding
request_dir: ../exchange/bleeding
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
  status: Major bleeding

# Each run takes these, unless it has its own.
reg_ds_in: cohort
one_round: true
regr_type_cd: cox
dependent_vars: days
censoring_var: status  # 1 is a bleed
competing_lev: 2  # death
independent_vars: treated
strata_vars: dp_cd
ties: efron
ph_test: identity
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

  - RunID: overlap
    label: Overlap weights
    ps_runid: ps
    ps_weight: overlap
    subgroups: {female: 0 1, diabetes: 0 1}
    km_var: treated
    km_unit: 30
    risk_times: 180 360 720

  - {RunID: matched, label: "Matched 1:1", ps_runid: ps, ps_trim: overlap, ps_match: 1}
  - {RunID: fine, label: 50 strata of the score, ps_runid: ps, ps_strata: 50, ps_weight: att}
  - {RunID: crude, label: Crude}
