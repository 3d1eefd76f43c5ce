# Blood pressure by age, sex and diabetes, as PROC REG would fit it.
request_id: linear
request_dir: exchange_linear
dp_cd_list: 1 2 3
test_env_cd: 1  # run the three sites in this process
test_sites: [site1/site.yaml, site2/site.yaml, site3/site.yaml]
reg_ds_in: cohort

runs:
  - RunID: bp
    regr_type_cd: linear
    dependent_vars: sbp
    independent_vars: age female diabetes
