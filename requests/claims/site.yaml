dp_cd: 1
request_dir: ../exchange
data_model: omop
allow_expressions: ask  # as `dra-site init` writes it; every guard is at its default
