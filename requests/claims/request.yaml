title: The new drug and bleeding, from claims
request_id: claims
request_dir: ../exchange
dp_cd_list: 1 2 3
test_env_cd: 1  # run the three sites in this process
test_sites: [../site1/site.yaml, ../site2/site.yaml, ../site3/site.yaml]
labels:
  treated: {label: Drug, levels: {1: New drug, 0: Old drug}}
  age: Age, years
  new_drug: the new drug
  old_drug: the old drug

treated_codes: new_drug
untreated_codes: old_drug
washout: 365
refill_gap: 30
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
    dependent_vars: days_treated
    outcome_codes: bleeding
    independent_vars: treated
    strata_vars: dp_cd
    ties: efron
    time_per_year: 365.25
    ps_runid: ps
    ps_weight: overlap
    negative_controls:
      nc1 nc2 nc3 nc4 nc5 nc6 nc7 nc8 nc9 nc10 nc11 nc12 nc13 nc14 nc15 nc16 nc17 nc18 nc19 nc20
      nc21 nc22 nc23 nc24 nc25 nc26 nc27 nc28 nc29 nc30 nc31 nc32 nc33 nc34 nc35 nc36 nc37 nc38 nc39 nc40

code_sets:  # each in OMOP's codes, and then in Sentinel's
  new_drug: RX:1100+ RXND:11*
  old_drug: RX:1200+ RXND:12*
  bleeding: DX:2100+ DX10:K21*
  nc1: DX:3001 DX10:K3001
  nc2: DX:3002 DX10:K3002
  nc3: DX:3003 DX10:K3003
  nc4: DX:3004 DX10:K3004
  nc5: DX:3005 DX10:K3005
  nc6: DX:3006 DX10:K3006
  nc7: DX:3007 DX10:K3007
  nc8: DX:3008 DX10:K3008
  nc9: DX:3009 DX10:K3009
  nc10: DX:3010 DX10:K3010
  nc11: DX:3011 DX10:K3011
  nc12: DX:3012 DX10:K3012
  nc13: DX:3013 DX10:K3013
  nc14: DX:3014 DX10:K3014
  nc15: DX:3015 DX10:K3015
  nc16: DX:3016 DX10:K3016
  nc17: DX:3017 DX10:K3017
  nc18: DX:3018 DX10:K3018
  nc19: DX:3019 DX10:K3019
  nc20: DX:3020 DX10:K3020
  nc21: DX:3021 DX10:K3021
  nc22: DX:3022 DX10:K3022
  nc23: DX:3023 DX10:K3023
  nc24: DX:3024 DX10:K3024
  nc25: DX:3025 DX10:K3025
  nc26: DX:3026 DX10:K3026
  nc27: DX:3027 DX10:K3027
  nc28: DX:3028 DX10:K3028
  nc29: DX:3029 DX10:K3029
  nc30: DX:3030 DX10:K3030
  nc31: DX:3031 DX10:K3031
  nc32: DX:3032 DX10:K3032
  nc33: DX:3033 DX10:K3033
  nc34: DX:3034 DX10:K3034
  nc35: DX:3035 DX10:K3035
  nc36: DX:3036 DX10:K3036
  nc37: DX:3037 DX10:K3037
  nc38: DX:3038 DX10:K3038
  nc39: DX:3039 DX10:K3039
  nc40: DX:3040 DX10:K3040
