//! From a playlist's text to its tags.

use anyhow::{anyhow, bail, ensure};
use m3u8_rs::Playlist;

use super::{attributes::Attributes, variables::Variables};

/// The parser skips what it cannot read, and takes the rest of a title with a comma for a URI.
/// So it is given only the lines that matter here, each checked first.
pub fn parse(text: &str, variables: &mut Variables<'_>) -> anyhow::Result<Playlist> {
    let mut lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty());
    ensure!(
        lines
            .next()
            .is_some_and(|(_, line)| line.starts_with("#EXTM3U")),
        "it does not begin with #EXTM3U"
    );

    let mut kept = String::from("#EXTM3U\n");
    let mut awaiting_uri: Option<usize> = None;
    let is_master = text.contains("#EXT-X-STREAM-INF");
    for (number, line) in lines {
        let Some(line) =
            tidy(line, variables).map_err(|problem| anyhow!("line {number}: {problem}"))?
        else {
            continue;
        };
        if line.starts_with("#EXTINF") || line.starts_with("#EXT-X-STREAM-INF") {
            if let Some(earlier) = awaiting_uri.replace(number) {
                bail!("line {earlier}: no URI follows this tag");
            }
        } else if !line.starts_with('#') && awaiting_uri.take().is_none() {
            // Some packagers repeat a tag's URI attribute on the next line. Players ignore it.
            ensure!(
                is_master,
                "line {number}: {line:?} has no #EXTINF before it"
            );
            continue;
        }
        kept.extend([&line, "\n"]);
    }
    if let Some(number) = awaiting_uri {
        bail!("line {number}: no URI follows this tag; is the file cut short?");
    }
    ensure!(
        !(kept.contains("\n#EXTINF") && kept.contains("\n#EXT-X-STREAM-INF")),
        "it has the tags of both a master and a media playlist"
    );
    m3u8_rs::parse_playlist_res(kept.as_bytes()).map_err(|_| anyhow!("it is not a playlist"))
}

/// A line in the form that the parser reads rightly, or `None` if it does not matter. A tag keeps
/// only the attributes that are used, so that an off-spec value of another does no harm.
fn tidy(line: &str, variables: &mut Variables<'_>) -> Result<Option<String>, String> {
    if !line.starts_with('#') {
        return variables.substitute(line).map(Some);
    }
    let (tag, value) = line.split_once(':').unwrap_or((line, ""));
    let (tag, value) = (tag.trim_end(), value.trim_start());
    let attributes = Attributes::new(tag, value);
    let text = |name: &str| {
        attributes
            .get(name)
            .map(|text| variables.substitute(text))
            .transpose()
    };
    let quoted = |name: &str| {
        Ok::<_, String>(
            text(name)?
                .map(|text| format!(",{name}=\"{}\"", text.replace('"', "%22")))
                .unwrap_or_default(),
        )
    };
    let value = match tag {
        "#EXT-X-ENDLIST" | "#EXT-X-GAP" => return Ok(Some(tag.into())),
        "#EXT-X-DEFINE" => return variables.define(&attributes).map(|()| None),
        "#EXT-X-PLAYLIST-TYPE" if value == "VOD" => value.into(),
        "#EXT-X-BITRATE" => value.into(),
        "#EXTINF" => {
            let seconds = value.split(',').next().unwrap_or_default().trim();
            match seconds.parse::<f64>() {
                Ok(seconds) if (0.0..1e9).contains(&seconds) => format!("{},", seconds.abs()),
                _ => return Err(format!("{seconds:?} is not a duration in seconds")),
            }
        }
        "#EXT-X-BYTERANGE" => byte_range(tag, value)?.into(),
        "#EXT-X-MAP" => {
            attributes.require("URI")?;
            text("BYTERANGE")?
                .map(|range| byte_range("BYTERANGE", &range).map(drop))
                .transpose()?;
            [quoted("URI")?, quoted("BYTERANGE")?].concat().split_off(1)
        }
        "#EXT-X-STREAM-INF" => {
            let bandwidth = attributes
                .rate("AVERAGE-BANDWIDTH")
                .or_else(|_| attributes.rate("BANDWIDTH"))?;
            format!("BANDWIDTH={bandwidth}{}", quoted("CODECS")?)
        }
        // One with no URI is carried inside the variants.
        "#EXT-X-MEDIA" if attributes.get("URI").is_some() => {
            let kind = attributes.require("TYPE")?.to_ascii_uppercase();
            let kind = ["AUDIO", "VIDEO"]
                .into_iter()
                .find(|&it| it == kind)
                .unwrap_or("SUBTITLES");
            format!("TYPE={kind},GROUP-ID=\"-\",NAME=\"-\"{}", quoted("URI")?)
        }
        _ => return Ok(None),
    };
    Ok(Some(format!("{tag}:{value}")))
}

fn byte_range<'a>(name: &str, text: &'a str) -> Result<&'a str, String> {
    let is_number = |part: &str| !part.starts_with('+') && part.parse::<u64>().is_ok();
    if !text.splitn(2, '@').all(is_number) {
        return Err(format!(
            "{name} has {text:?}, which is not LENGTH or LENGTH@OFFSET"
        ));
    }
    Ok(text)
}
