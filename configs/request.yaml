# A request for dra-center. Keys ignore letter case, and paths are relative to this file.
# A commented key shows its default, or an example. docs/reference.md has every key.

request_id: my_study        # a new name for each request
request_dir: exchange       # messages pass through here; results go to its msoc folder
transfer: shared            # shared | manual | popmednet
dp_cd_list: 1 2 3           # the sites

# For a real study, turn on the next three lines BEFORE anything is sent. Guards then judge the
# network's counts, and not each site's, so curves and rare levels are merged rather than held back.
# known_keys: network.keys  # every party's line from `keygen`: messages are signed and sealed
# secure_sums: true         # only totals over the sites open; needs three sites or more
# site_results: true        # but each site's estimate, overlap and balance come back too

# blind: true               # the design first; remove it, and run again, for the results
# key_file: dra-center.key  # the center's private key

# The report.
# title: My study
# labels: {age: Age in years, exposed: {1: Drug A, 0: Drug B}}
# suppress_under: 0         # 11 hides counts of 1 to 10 in the report and the workbook
# sas_output: false         # true: also write each table as a SAS transport file
# report: true

# infolder: .               # holds tbl_intial_est and tbl_events_time_set
# wait_time_min: 3          # seconds between looks at the folder
# wait_time_max: 7200       # seconds to wait for one round
# test_env_cd: 0            # 1: also run the sites below, in this process
# test_sites: [site1/site.yaml, site2/site.yaml, site3/site.yaml]

# A run's key given up here is the default for every run.
reg_ds_in: cohort           # the data set's name at every site, without its ending

# Each site must approve these, with `dra-site approve`.
# derive: {days: end_dt - index_dt}
# where: {Adults: age >= 18}

runs:
  # Each site fits its own propensity model. Drop this run and ps_runid if you need no scores.
  - RunID: ps
    regr_type_cd: logistic  # 1 or linear, 2 or logistic, poisson, 10 or cox
    dependent_vars: exposed
    independent_vars: age region
    class_vars: region      # categorical; list them under independent_vars too
    by_site: true
    one_round: true

    # class_ref: {region: north}
    # class_levels: {region: north south east west}  # saves a round under secure_sums
    # ridge: 0.1            # lets a small site fit rare flags
    # splines: {age: 40 55 70 80}

  - RunID: cox1
    regr_type_cd: cox
    dependent_vars: days
    independent_vars: exposed
    censoring_var: event
    strata_vars: dp_cd      # without dp_cd here, each site must set allow_event_times
    ties: efron             # the default is breslow, as in PROC PHREG
    one_round: true         # needs one 0/1 term; remove it to fit covariates, in a few rounds
    ps_runid: ps
    ps_weight: overlap      # ate | att | overlap | stabilized | none

    # ps_match: 1           # in place of ps_weight: 1:1 matching
    # ps_strata: 50         # with ps_weight att or ate: fine stratification
    # ps_trim: overlap      # or 0.05
    # label: Primary analysis
    # subgroups: {sex: F M}
    # describe_vars: age sex
    # time_per_year: 365.25 # rates per 1,000 years
    # km_var: exposed       # curves and risks; in one round they need the next two
    # km_unit: 30
    # risk_times: 180 360
    # censoring_lev: 0      # the values that mean censored; all others are events
    # competing_lev: 2      # but for these
    # max_time: 1825        # censor later follow-up; needs allow_expressions
    # ph_test: identity     # or log
    # Weight: w
    # Freq: n
    # entry_var: start      # rows are at risk in (entry, time]
    # robust: true          # sandwich variance; propensity weights imply it
    # id_var: patient       # the same, summed within each id
    # alpha: 0.05
    # xconv: 1e-4
    # max_iter_nb: 20
    # groups: 10            # residual bins at each site
    # last_runid_in: 1      # 0 on the last run keeps the request open for more runs
