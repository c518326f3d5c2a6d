"""The engines that turn a risk into thresholds. Their mathematics differs, and their words are the same.

| Engine | Serves | Fits |
|---|---|---|
| `peaks.PeaksOverThreshold` | `spot`, `dspot` | A generalised Pareto law to each channel's peaks |
| `block_maxima.BlockMaxima` | `pdd` and the subsequence detectors | The same law to the highest score of each block |
| `held_out.HeldOutGumbel` | `oddstream` | A Gumbel law to the highest scores of windows that it was not fitted to |

A *score* is what is judged, and the *threshold* is the score above which a value is flagged. The *risk* is the chance
that a normal score passes the threshold. The *tail* is the law of high scores: it begins at `tail_start`, and has a
`shape` and a `scale`. A *peak* is a score above `tail_start`, and a *maximum* is the highest score of a block. An
engine *learns* scores, and *fits* its tail to what it has learnt.

`auto` works from a budget, and has its own engine.
"""
