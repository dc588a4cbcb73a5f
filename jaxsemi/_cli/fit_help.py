"""The help of `jaxsemi fit`, which shows for each estimator only the options that it takes."""

import click

from jaxsemi._cli.estimators import ESTIMATORS, NOT_FOR_ALL, Usage
from jaxsemi._cli.flags import flag

_NAMED = "jaxsemi.estimator"


class FitCommand(click.Command):
    """One command parses every estimator's options, so that they may come in any order."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # click answers --help before it reads the arguments.
        ctx.meta[_NAMED] = self.make_parser(ctx).parse_args(list(args))[0].get("estimator")
        return super().parse_args(ctx, args)

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        name = str(ctx.meta.get(_NAMED))
        usage = ESTIMATORS.get(name)
        if usage is None:
            self.format_usage(ctx, formatter)
            self.format_help_text(ctx, formatter)
            _list_estimators(formatter)
        else:
            formatter.write_usage(ctx.command_path, f"{name} FORMULA FILE [OPTIONS]")
            formatter.write(f"\n  {usage.summary}\n  FORMULA is evaluated as Python.\n")
            formatter.write(f"\nExample:\n  jaxsemi fit {name} {usage.example}\n")
            self._describe(ctx, formatter, f"Options of {name}", usage.options.split(), usage)
        options = [str(p.name) for p in self.get_params(ctx) if isinstance(p, click.Option)]
        shared = [option for option in options if option not in NOT_FOR_ALL]
        self._describe(ctx, formatter, "Options of every estimator", shared, usage)

    def _describe(
        self,
        ctx: click.Context,
        formatter: click.HelpFormatter,
        title: str,
        names: list[str],
        usage: Usage | None,
    ) -> None:
        records = {p.name: p.get_help_record(ctx) for p in self.get_params(ctx)}
        meanings = usage.meanings if usage else {}
        rows = [(row[0], meanings.get(name, row[1])) for name in names if (row := records[name])]
        with formatter.section(title):
            formatter.write_dl(rows)


def _list_estimators(formatter: click.HelpFormatter) -> None:
    with formatter.section("Estimators, each with its own options"):
        for name, usage in ESTIMATORS.items():
            formatter.write_text(f"{name}: {usage.summary}")
            lines = [""]
            for option in map(flag, usage.options.split()):  # click would break at the hyphens
                if len(lines[-1]) + len(option) + 6 > formatter.width:
                    lines.append("")
                lines[-1] += f" {option}"
            formatter.write("".join(f"     {line}\n" for line in lines))
