//! Cuts DER into its elements, for the few parts of the operator's own files that webpki does not read.

/// One tag with its contents.
pub(super) struct Element<'a> {
    pub tag: u8,
    pub contents: &'a [u8],
}

/// Returns the first element of `bytes`, and the bytes after it. Returns `None` if the element is
/// incomplete or malformed.
pub(super) fn split(bytes: &[u8]) -> Option<(Element<'_>, &[u8])> {
    let (&[tag, first], rest) = bytes.split_first_chunk()?;
    let (len, rest) = match first {
        ..=0x7f => (usize::from(first), rest),
        0x81..=0x84 => {
            let (digits, rest) = rest.split_at_checked(usize::from(first & 0x7f))?;
            let append = |len, &digit| len << 8 | usize::from(digit);
            (digits.iter().fold(0, append), rest)
        }
        _ => return None,
    };
    let (contents, rest) = rest.split_at_checked(len)?;
    Some((Element { tag, contents }, rest))
}

/// Returns the elements that make up `bytes`, or `None` if any element is incomplete or malformed.
pub(super) fn elements(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut elements = Vec::new();
    while !bytes.is_empty() {
        let element;
        (element, bytes) = split(bytes)?;
        elements.push(element);
    }
    Some(elements)
}
