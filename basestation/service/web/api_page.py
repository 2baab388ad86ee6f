"""What /docs shows beyond the routes themselves: the token, and examples that run."""

from typing import Any

from fastapi import FastAPI

from basestation.service.web.routes import PREFIX

_FILE = {"name": "note.txt", "content": "aGVsbG8K"}
_EXAMPLES = {
    ("post", "/sends"): _FILE,
    ("post", "/relays"): {"bits": 1000},
    ("post", "/lease"): {"duration": "10min"},
    ("patch", "/trials/{trial_id}"): {"label": "baseline"},
    ("post", "/trials/{trial_id}/rerun"): {"label": "second run"},
    ("post", "/exports"): {"ids": ["20260101-120000-a1b2c3"]},
    ("post", "/checks/trials"): {"frames": 100},
    ("post", "/checks/sends"): _FILE,
    ("post", "/checks/relays"): {"bits": 1000},
}


def describe(app: FastAPI, experiments: dict[str, dict[str, Any]]) -> None:
    """Make the app's description anew, with each experiment's options and a request for it."""
    app.openapi_schema = None
    api = app.openapi()
    api["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    api["security"] = [{"token": []}, {}]

    def body(method: str, path: str) -> Any:
        return api["paths"][PREFIX + path][method]["requestBody"]["content"]["application/json"]

    for route, example in _EXAMPLES.items():
        body(*route)["example"] = example
    schemas = api["components"]["schemas"]
    examples: dict[str, Any] = {"plain": {"value": {"frames": 100}}}
    body("post", "/trials")["examples"] = examples
    for name, schema in experiments.items():
        schemas[f"Options.{name}"] = schema | {"title": f"Options of {name}"}
        usual = _example_options(schema)
        examples[f"experiment {name}"] = {"value": {"experiment": name, "options": usual}}
    if references := [{"$ref": f"#/components/schemas/Options.{name}"} for name in experiments]:
        schemas["TrialRequest"]["properties"]["options"]["anyOf"] = references


def _example_options(schema: dict[str, Any]) -> dict[str, Any]:
    """Each option that is required, and each default that means the same once it is JSON."""
    options = {}
    for name, option in schema["properties"].items():
        if name in schema["required"]:
            options[name] = _example(option)
        elif option.get("default") is not None and "format" not in option:
            # A complex number is described as text, and its default is shown as [I, Q].
            is_text = option.get("type") == "string"
            if option.get("type") and is_text == isinstance(option["default"], str):
                options[name] = option["default"]
    return options


def _example(schema: dict[str, Any]) -> Any:
    """A value of this type, within its bounds."""
    if given := schema.get("examples") or schema.get("enum"):
        return given[0]
    if "const" in schema:
        return schema["const"]
    match schema.get("type"):
        case None if "anyOf" in schema:
            return _example(schema["anyOf"][0])
        case "boolean":
            return False
        case "string":
            return "text"
        case "object":
            return {}
        case "array":
            items = [schema.get("items", {})] * max(1, schema.get("minItems", 1))
            return [_example(item) for item in schema.get("prefixItems", items)]
    low = schema.get("minimum", schema.get("exclusiveMinimum"))
    high = schema.get("maximum", schema.get("exclusiveMaximum"))
    if low is None or high is None:
        return max(1, low + 1) if low is not None else 1 if high is None else min(1, high - 1)
    if schema.get("type") == "integer":
        return low + 1 if "exclusiveMinimum" in schema else low
    return (low + high) / 2
