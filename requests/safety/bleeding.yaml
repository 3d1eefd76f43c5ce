title: The new drug, major bleeding and liver injury
request_id: bleeding
request_dir: ../exchange/bleeding
dp_cd_list: 1 2 3 4
known_keys: ../network.keys
secure_sums: true  # only totals over the sites open
site_results: true  # but for each site's estimate, overlap and balance
blind: true  # while this is true, only the design comes back
test_env_cd: 1  # run the four sites in this process
test_sites: [../site1/site.yaml, ../site2/site.yaml, ../site3/site.yaml, ../site4/site.yaml]
labels:
  treated: {label: Drug, levels: {1: New drug, 0: Usual care}}
  age: Age, years
  female: {label: Female, levels: {0: "no", 1: "yes"}}
  diabetes: {label: Diabetes, levels: {0: "no", 1: "yes"}}
  kidney: Kidney disease
  indication: Indication
  bmi: Body mass index
  transplant: Organ transplant
  status: Major bleeding
  liver: Liver injury

# Each site approves these formulas, for this request alone.
derive:
  treated: drug = "new"
  days: min(bleed_dt, death_dt, end_dt) - index_dt
  status: ifn(not missing(bleed_dt), 1, ifn(not missing(death_dt), 2, 0))
  liver_days: min(liver_dt, death_dt, end_dt) - index_dt
  liver: not missing(liver_dt)
where:
  Aged 50 or over: age >= 50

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
time_per_year: 365.25

runs:
  - RunID: ps
    label: Propensity score
    regr_type_cd: logistic
    by_site: true
    dependent_vars: treated
    independent_vars: age female diabetes kidney indication
    class_vars: kidney indication
    ridge: 0.1  # a site may have a rare level in one group alone

  - RunID: overlap
    label: Overlap weights
    ps_runid: ps
    ps_weight: overlap
    describe_vars: age female diabetes kidney indication bmi transplant
    subgroups: {female: 0 1}
    km_var: treated
    km_unit: 30
    risk_times: 180 360 720
    ph_test: identity

  - {RunID: matched, label: "Matched 1:1", ps_runid: ps, ps_trim: overlap, ps_match: 1}
  - {RunID: crude, label: Crude}

  - RunID: liver
    label: Liver, weighted
    dependent_vars: liver_days
    censoring_var: liver
    competing_lev:
    ps_runid: ps
    ps_weight: overlap
