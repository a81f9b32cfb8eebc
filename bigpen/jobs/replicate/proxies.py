"""The variant that stands for each discovery in the second study: its lead, or else the closest proxy."""

import numpy as np
import pandas as pd

from bigpen.data.alleles import Outcome, VariantList, match_variants, require_same_places
from bigpen.storage.result import Result

_WHY_NOT = {
    Outcome.AMBIGUOUS: "is A/T or C/G, and its frequencies do not settle the strand",
    Outcome.OTHER_ALLELES: "has other alleles here",
}


def _note(outcome: Outcome, has_lead: bool, has_variant: bool) -> str:
    if has_lead:
        return ""
    cause = f"the lead variant {_WHY_NOT.get(outcome, 'is absent, or failed the filters')}"
    return f"a proxy: {cause}" if has_variant else f"not tested: {cause}, and has no proxy"


def choose_variants(result: Result, variants: VariantList, study: str, least_r2: float) -> pd.DataFrame:
    """A row for each discovery: the `row` in `variants` or -1, `r` with the lead, a `sign`, and a `note`.

    `sign` is -1 where the second study counts the allele that goes with the lead's other allele.
    """
    discoveries = result.discoveries.set_index("discovery")
    around = result.table("discovery_variants")
    around["is_lead"] = around["variant"] == discoveries["lead_variant"][around["discovery"]].to_numpy()
    distinct = around.drop_duplicates("variant")
    wanted = VariantList(
        name=distinct["variant"].to_numpy(object),
        chrom=distinct["chrom"].to_numpy(object),
        position=distinct["pos"].to_numpy(),
        effect_allele=distinct["effect_allele"].to_numpy(object),
        other_allele=distinct["other_allele"].to_numpy(object),
        frequency=distinct["eaf"].to_numpy(),
    )
    require_same_places(variants, wanted, (study, str(result.path)))
    matches = match_variants(variants, wanted)
    found = {"row": matches.row, "sign": matches.sign, "outcome": matches.outcome}
    around = around.join(pd.DataFrame(found, index=distinct["variant"]), on="variant")

    around["closeness"] = np.where(around["is_lead"], 2, around["r"] ** 2)
    usable = around[(around["row"] >= 0) & (around["closeness"] >= least_r2)]
    best = usable.sort_values("closeness", ascending=False, kind="stable").drop_duplicates("discovery")
    best = best.set_index("discovery").reindex(discoveries.index)
    leads = around[around["is_lead"]].set_index("discovery").reindex(discoveries.index)
    notes = list(map(_note, leads["outcome"], leads["row"] >= 0, best["row"] >= 0))
    return pd.DataFrame(
        {
            "row": best["row"].fillna(-1).astype(int),
            "sign": (best["sign"] * np.sign(best["r"])).fillna(0).astype(int),
            "r": best["r"].abs().round(6),
            "note": np.array(notes, object),
        }
    ).reset_index(drop=True)
