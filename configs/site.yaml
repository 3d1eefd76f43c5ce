# The config of one site, for dra-site. Paths are relative to this file.
# A commented key shows its default, or an example.

dp_cd: 1                    # this site's code, as the analyst gave it
request_dir: exchange       # the folder through which messages pass
# request_root: requests    # instead: serve every subfolder of this one as a request
# request_ids: [my_study]   # with request_root: serve only the subfolders of these names
transfer: shared            # shared | manual | popmednet
data_in: data               # holds NAME.parquet, .csv, .tsv, .sas7bdat, .xpt or .xlsx
# data_model: omop          # or sentinel, if data_in holds that model's own tables
# database: postgresql://reader@host/name  # holds them instead
# database_schema: cdm
dplocal: dplocal            # key, residuals, ledger and log; never leaves

# known_keys: network.keys  # every party's line from `keygen`: messages are signed and sealed
# key_file: dplocal/dra-site.key

# wait_time_min: 3          # seconds between looks at the folder
# wait_time_max: 7200       # seconds to wait for the next message

# What may leave. Rows never do.
# min_cell_size: 11         # if set: raises each count below to this, and no smaller count leaves
# min_count_per_grp: 6      # fewest rows in a bin or a stratum that is shown
# min_count_per_term: 3     # events, and each level or side of a column: none, or this many rows
# min_events_per_cell: 0    # if set: each bin, stratum and level has no events, or this many
# min_count_dropped: 6      # fewest people by whom two totals may differ; 0 turns this off
# max_terms_per_row: 0.33
# allow_event_times: false  # true lets sums for each event time leave, which can reveal a person
# allow_curves: false       # true lets curves leave however few events a step has; unset, as above
allow_expressions: ask      # formulas wait for `dra-site approve`; false refuses, true lets all in
# require_secure_sums: false
# min_sites: 3              # fewest sites among which this one's sums are masked
# allowed_vars: [days, event, exposed, age]
# allowed_datasets: [cohort]
# review: false             # true: hold each reply for `dra-site release`; first: new tables
# exceptions:               # other values of these keys, for one request alone
#   my_study: {min_count_per_term: 1}

# Reading the data.
row_files: false            # true keeps each run's residuals in dplocal, at a cost in time
# keep_vars: [patient]      # further columns for this site's own residual file, or: all
# encoding: windows-1252    # for a file whose own is wrong or missing
# decimal_mark: comma       # or point; for a text file that leaves it in doubt
# date_order: dmy           # or mdy; for dates such as 1/2/2020
# memory_limit: 2GB         # larger data are streamed through dplocal
# engine: dask              # for Parquet data too large for one machine
# dask_scheduler: tcp://scheduler:8786
