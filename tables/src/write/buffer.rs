//! A byte buffer that is quick at appending short strings.
//!
//! A copy of a fixed length is two instructions, where one of a varying length is a call. So a short string
//! is copied together with the bytes behind it, which the next string overwrites.

use std::ops::Range;

/// Strings up to this length take one copy of this length.
const SHORT: usize = 32;

#[derive(Default)]
pub(super) struct Appender {
    /// The content, then bytes of no meaning.
    bytes: Vec<u8>,
    len: usize,
}

impl Appender {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn content(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// The content and some bytes behind it, from which short strings are quick to copy.
    pub fn padded(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_padded(self) -> Vec<u8> {
        self.bytes
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// A cursor that may append up to `room` bytes.
    #[inline]
    pub fn cursor(&mut self, room: usize) -> Cursor<'_> {
        let needed = self.len + room + SHORT;
        if self.bytes.len() < needed {
            self.bytes.resize(needed, 0);
        }
        Cursor { bytes: &mut self.bytes, position: self.len, len: &mut self.len }
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        self.cursor(bytes.len()).extend(bytes);
    }
}

/// Appends to an [`Appender`], whose length it sets when it is dropped.
pub(super) struct Cursor<'a> {
    bytes: &'a mut [u8],
    position: usize,
    len: &'a mut usize,
}

impl Cursor<'_> {
    /// The length of the content so far.
    #[inline]
    pub fn position(&self) -> usize {
        self.position
    }

    /// Appends `source[span]`.
    #[inline(always)]
    pub fn copy(&mut self, source: &[u8], span: Range<usize>) {
        let length = span.end - span.start;
        match source.get(span.start..span.start + SHORT) {
            Some(padded) if length <= SHORT => self.bytes[self.position..][..SHORT].copy_from_slice(padded),
            _ => self.copy_exactly(&source[span]),
        }
        self.position += length;
    }

    #[inline(always)]
    fn copy_exactly(&mut self, bytes: &[u8]) {
        self.bytes[self.position..][..bytes.len()].copy_from_slice(bytes);
    }

    #[inline(always)]
    pub fn extend(&mut self, bytes: &[u8]) {
        self.copy_exactly(bytes);
        self.position += bytes.len();
    }
}

impl Drop for Cursor<'_> {
    #[inline]
    fn drop(&mut self) {
        *self.len = self.position;
    }
}
