//! Runs the target that `FUZZ_TARGET` names, after writing its seeds to `corpus/<target>`.

#![no_main]

use std::{env, fs, sync::LazyLock};

use cuepoint::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").expect("FUZZ_TARGET is set");
    let target = TARGETS.into_iter().find(|target| target.name == name);
    target.expect("FUZZ_TARGET names a target")
});

libfuzzer_sys::fuzz_target!(
    init: {
        for (number, seed) in (TARGET.seeds)().iter().enumerate() {
            let path = format!("corpus/{}/seed-{number}", TARGET.name);
            fs::write(path, seed).expect("the corpus folder is there");
        }
    },
    |input: &[u8]| {
        (TARGET.run)(input);
    }
);
