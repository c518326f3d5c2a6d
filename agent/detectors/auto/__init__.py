"""The default detector, which watches several statistics under one budget of false alarms.

Jumps, spikes and new values are judged at every frame. All else happens once a *tick*, which is eight frames.

| Layer | Modules | Answers |
|---|---|---|
| 1. Usable channels | `usable` | Which readings mean anything? |
| 2. Expectation | `expectation`, `groups`, `days`, `memory` | What should this reading be? |
| 3. Statistics | `statistics` | How odd are the residuals? |
| 4. Thresholds | `thresholds`, `budget`, `scoring` | How rare is that here? |
| 5. Episodes | `episodes`, `holding`, `incidents` | Is it one incident, and is it over? |

`layers` wires them together. `detector` cuts blocks into ticks, which `frame_judge` and `tick_judge` take through the
layers, and `rehearsal` does the same for the warm-up. `verdicts`, `reasons` and `notices` say what was found.

A constant that comes from *the search* was set by an evolution strategy, for all sites at once. It had in view the
water works, two of the three rivers, the first transformer, NAB, the fibre sites but for two fence files, and simulated
scenes of its own seeds. `make sites` shows what a change to one does.
"""
