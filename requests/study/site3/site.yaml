dp_cd: 3
request_dir: ../exchange
data_in: data
dplocal: dplocal
allow_event_times: true  # for the Kaplan-Meier curves
