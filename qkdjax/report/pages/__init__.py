"""The page of each experiment, in a module or a package that is named after it.

`page.draw` finds it by that name, and calls its `sections(result) -> Iterable[PageSection]`.
A module uses only the result's tables, facts and config, which may have been through CSV and JSON.
The page adds the summary above its sections, and the other findings, warnings, terms and settings below.

    def sections(result: Result) -> Iterator[PageSection]:
        table = result.tables["curve"]
        figure, axes = style.figure()
        axes.plot(table["fiber.alpha"], table["value"], color=style.COLOURS["hybrid"])
        axes.set_xlabel(labels.parameter("fiber.alpha", "dB/km"))
        scales.metric_axis(axes.yaxis, "min_availability", table["value"])
        yield PageSection(
            "The curve",
            "What to read from it.",
            [Plot("curve", "Availability against attenuation.", figure)],
            [PageTable("Every point", table, "curve")],
        )

See `section` for the parts, `style` for figures and colours, `labels` for names and units, `scales` for
axes, `charts` for bars and heatmaps, `cells` and `core.digits` for estimates, and `keykinds` for
whatever differs between pooled and pairwise keys. A table that the terminal shows too belongs in `tables/`.
"""
