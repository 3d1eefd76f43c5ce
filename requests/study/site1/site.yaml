dp_cd: 1
request_dir: ../exchange
data_in: data
dplocal: dplocal
allow_event_times: true  # for the Kaplan-Meier curves
