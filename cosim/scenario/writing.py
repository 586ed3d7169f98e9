"""Write a scenario back as TOML."""

import tomli_w

from cosim.scenario.schema import Scenario


def to_toml(scenario: Scenario) -> str:
    """Every key with its value, so that the file means the same under later defaults."""
    tables = scenario.model_dump(exclude_none=True, by_alias=True)
    tables["objective"]["default_costs"] = False
    if scenario.plan.limits is None and scenario.feeder.assumed("voltage_limits_pu"):
        del tables["feeder"]["voltage_limits_pu"]  # stating them would ask for them to be met
    return tomli_w.dumps({key: value for key, value in tables.items() if value not in ([], {})})


def as_toml_value(value: object) -> str:
    """On one line, as it would stand after a key's equals sign."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_toml_value, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{as_toml_value(key)}={as_toml_value(item)}' for key, item in value.items())}}}"
    return tomli_w.dumps({"": value}).partition("=")[2].strip()
