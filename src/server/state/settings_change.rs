//! What a PutCache call asks for: new settings, or a change to some of them.

use tonic::Status;

use crate::{
    engine::{Overrides, Settings},
    model::{Invalid, check_id},
    server::status::no_such_cache,
    wire::{self, pb},
};

#[derive(Clone)]
pub struct SettingsChange {
    given: Overrides,
    /// The proto's names of the settings to change. `None` for all.
    fields: Option<Vec<String>>,
}

impl SettingsChange {
    pub fn parse(request: &pb::PutCacheRequest) -> Result<Self, Invalid> {
        let given = Overrides::try_from(request.settings.clone().unwrap_or_default());
        let field = |path: &String| {
            check_id("update_mask", path)?;
            let field = path.strip_prefix("settings.").unwrap_or(path);
            Overrides::default().copy_field(field, &Overrides::default())?;
            Ok(field.to_owned())
        };
        let mask = request.update_mask.as_ref();
        Ok(Self {
            given: given.map_err(|invalid| invalid.within("settings"))?,
            fields: (mask.map(|mask| mask.paths.iter().map(field).collect())).transpose()?,
        })
    }

    /// The settings of the cache `name` after the change. `old` is `None` if there is no such cache.
    pub fn apply(
        &self,
        name: &str,
        old: Option<Overrides>,
    ) -> Result<(Overrides, Settings), Status> {
        let overrides = match &self.fields {
            None => self.given.clone(),
            Some(fields) => {
                let mut overrides = old.ok_or_else(|| no_such_cache(name))?;
                for field in fields {
                    overrides.copy_field(field, &self.given)?;
                }
                overrides
            }
        };
        let settings = overrides.resolve().map_err(|Invalid { field, problem }| {
            Invalid::new(wire::settings_field(&field), problem).within("settings")
        })?;
        Ok((overrides, settings))
    }
}
