dp_cd: 1
request_root: ../exchange
known_keys: ../network.keys
allow_curves: true  # some steps of 30 days hold few events
