# A request for dra-center. Keys are the SAS macro's parameters, in any letter case.
# Paths are relative to this file. A commented key shows its default, or an example.

request_id: my_study        # a new name for each request
request_dir: exchange       # messages pass through here; results go to its msoc folder
transfer: shared            # shared | manual | popmednet
dp_cd_list: 1 2 3           # the sites

# infolder: .               # holds tbl_intial_est and tbl_events_time_set
# wait_time_min: 3          # seconds between looks at the folder
# wait_time_max: 7200       # seconds to wait for one round
# report: true              # write msoc/report.html at the end
# test_env_cd: 0            # 1: also run the sites below, in this process
# test_sites: [site1/site.yaml, site2/site.yaml, site3/site.yaml]

# A run's key given up here is the default for every run.

runs:
  - RunID: cox1
    reg_ds_in: cohort       # the data set's name at every site, without its ending
    regr_type_cd: cox       # 1 or linear, 2 or logistic, 10 or cox
    dependent_vars: days
    independent_vars: exposed age
    censoring_var: event
    strata_vars: dp_cd      # without dp_cd here, each site must set allow_event_times
    ties: efron             # the default is breslow, as in PROC PHREG

    # censoring_lev: 0      # the values that mean censored; all others are events
    # class_vars: region    # categorical; list them under independent_vars too
    # class_ref: {region: north}
    # Weight: w
    # Freq: n
    # entry_var: start      # rows are at risk in (entry, time]
    # robust: true          # sandwich variance
    # id_var: patient       # the same, summed within each id
    # ph_test: identity     # or log
    # km_var: exposed       # Kaplan-Meier curves; each site must set allow_event_times
    # ps_runid: ps          # weight by the scores of an earlier logistic run
    # ps_weight: ate        # ate | att | overlap | stabilized
    # xconv: 1e-4
    # max_iter_nb: 20
    # alpha: 0.05
    # groups: 10            # residual bins at each site
    # last_runid_in: 1      # 0 on the last run keeps the request open for more runs
