dp_cd: 1
request_dir: ../exchange
allow_expressions: ask  # as `dra-site init` writes it; every guard is at its default
