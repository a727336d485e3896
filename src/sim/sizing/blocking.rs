//! How often streams find a shared link full, by the recursion of Kaufman and Roberts.

/// Sums are scaled down past this, which changes no ratio.
const TOO_LARGE: f64 = 1e100;

/// `erlangs[b]` is the load offered by the streams that need `b` units of a link, which has one unit
/// fewer than `erlangs` has entries. Returns, likewise by `b`, the share of them that is blocked.
pub fn blocking(erlangs: &[f64]) -> Vec<f64> {
    let classes: Vec<(usize, f64)> = erlangs
        .iter()
        .copied()
        .enumerate()
        .skip(1)
        .filter(|&(_, load)| load > 0.0)
        .collect();
    // In proportion to how often that many units are in use.
    let mut busy = vec![1.0];
    for used in 1..erlangs.len() {
        let fitting = classes.iter().take_while(|&&(units, _)| units <= used);
        let weight = fitting
            .map(|&(units, load)| units as f64 * load * busy[used - units])
            .sum::<f64>()
            / used as f64;
        busy.push(weight);
        if weight > TOO_LARGE {
            busy.iter_mut().for_each(|earlier| *earlier /= weight);
        }
    }
    let (total, mut too_full) = (busy.iter().sum::<f64>(), 0.0);
    let blocked = |weight: &f64| {
        let share = too_full / total;
        too_full += weight;
        share
    };
    busy.iter().rev().map(blocked).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn erlang_b(load: f64, lines: usize) -> f64 {
        (1..=lines).fold(1.0, |blocked, lines| {
            load * blocked / (lines as f64 + load * blocked)
        })
    }

    #[test]
    fn one_class_is_blocked_as_erlang_b_says() {
        assert!((erlang_b(2.0, 2) - 0.4).abs() < 1e-12);
        for (load, lines, units) in [
            (2.0, 2, 1),
            (142.0, 150, 7),
            (0.5, 10, 3),
            (9000.0, 5000, 2),
        ] {
            let mut erlangs = vec![0.0; lines * units + units];
            erlangs[units] = load;
            let (ours, expected) = (blocking(&erlangs)[units], erlang_b(load, lines));
            assert!((ours / expected - 1.0).abs() < 1e-9, "{ours} {expected}");
        }
    }

    #[test]
    fn two_classes_are_blocked_as_their_states_say() {
        // On two units, the states weigh 1 (idle), 1 (one narrow), 1/2 (two narrow) and 3 (one wide).
        assert_eq!(blocking(&[9.0, 1.0, 3.0]), [0.0, 3.5 / 5.5, 4.5 / 5.5]);
    }
}
