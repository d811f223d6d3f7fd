offers:
  target: local
  outputs:
    local:
      type: duckdb
      path: offers.duckdb
      schema: dev
      threads: 2
      plugins:
        - module: sfx_duck.plugin.dbt
          config:
            # Runs go to dev_sfx, so that they cannot overwrite another target's.
            schema: "{target_schema}_sfx"
