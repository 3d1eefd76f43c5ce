dp_cd: 1
request_root: ../exchange
known_keys: ../network.keys
allow_expressions: ask  # as `dra-site init` writes it; every guard is at its default
