//! Pages of a list.

const DEFAULT_SIZE: usize = 100;
const MAX_SIZE: usize = 1000;

pub fn page_size(requested: u32) -> usize {
    match requested as usize {
        0 => DEFAULT_SIZE,
        size => size.min(MAX_SIZE),
    }
}

/// Takes one page from `items`. The token is that of its last item, or empty if no more follow.
pub fn page<T>(
    items: impl IntoIterator<Item = T>,
    size: usize,
    token: impl Fn(&T) -> String,
) -> (Vec<T>, String) {
    let mut items = items.into_iter();
    let page: Vec<T> = items.by_ref().take(size).collect();
    let next_token = items.next().and(page.last()).map(token);
    (page, next_token.unwrap_or_default())
}
