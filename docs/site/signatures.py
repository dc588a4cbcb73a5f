"""A Griffe extension that spells out each estimator's shared keywords, as `help` does."""

import inspect

import griffe

import jaxsemi as js


class SharedKeywords(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        if "shared" in func.parameters and func.name in js.__all__:
            del func.parameters["shared"]
            for name, found in inspect.signature(getattr(js, func.name)).parameters.items():
                if name not in func.parameters:
                    kind, default = griffe.ParameterKind.keyword_only, repr(found.default)
                    func.parameters.add(griffe.Parameter(name, kind=kind, default=default))
