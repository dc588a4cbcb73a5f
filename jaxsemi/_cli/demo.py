"""The demonstration."""

from concurrent.futures import ThreadPoolExecutor

import click

import jaxsemi as js

FORMULA = "inlf ~ exper + educ + age + kidslt6 + nwifeinc"


def run_demo() -> None:
    mroz, klein_spady, probit = js.datasets.load("mroz"), js.klein_spady, js.probit
    click.echo(
        f"Labour force participation of {len(mroz)} married women in 1975 (Mroz, 1987)\n{FORMULA}\n"
    )
    with ThreadPoolExecutor() as pool:  # the two fits compile side by side
        pending = pool.submit(probit, FORMULA, mroz)
        fit, baseline = klein_spady(FORMULA, mroz), pending.result()
    parts = (fit.summary(), js.compare([fit, baseline]), baseline.specification_test())
    click.echo("\n\n".join(map(str, parts)))
