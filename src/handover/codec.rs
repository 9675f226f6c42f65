//! How the fields of a message are written as bytes. Numbers are little-endian.
//!
//! ```text
//! number   u64, also for a boolean and a choice
//! bytes    length u64  the bytes
//! list     count u64  the elements; an option is a list of at most one
//! record   length u64  the fields
//! ```

/// A value that can be part of a message.
pub trait MessageField: Sized {
    fn write(&self, out: &mut Vec<u8>);
    /// Takes the value from the front of `input`. Returns `None` if the bytes there are malformed.
    fn read(input: &mut &[u8]) -> Option<Self>;
}

/// Implements [`MessageField`] for a struct, which is written as the listed fields in that order.
macro_rules! record {
    ($name:ident { $($field:tt),* }) => {
        impl MessageField for $name {
            fn write(&self, out: &mut Vec<u8>) {
                $crate::handover::codec::write_sized(out, |out| { $(self.$field.write(out);)* });
            }

            fn read(input: &mut &[u8]) -> Option<Self> {
                let mut fields = $crate::handover::codec::read_sized(input)?;
                Some(Self { $($field: MessageField::read(&mut fields)?),* })
            }
        }
    };
}

/// Implements [`MessageField`] for an enum without data. Each variant is written as the given
/// number.
macro_rules! choice {
    ($name:ident { $($number:literal => $variant:ident),* }) => {
        impl MessageField for $name {
            fn write(&self, out: &mut Vec<u8>) {
                u64::write(&match self { $(Self::$variant => $number),* }, out);
            }

            fn read(input: &mut &[u8]) -> Option<Self> {
                match u64::read(input)? {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

pub(super) use {choice, record};

/// Appends the bytes that `write` produces, preceded by their length.
pub fn write_sized(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    0u64.write(out);
    let start = out.len();
    write(out);
    let len = (out.len() - start) as u64;
    out[start - size_of::<u64>()..start].copy_from_slice(&len.to_le_bytes());
}

/// Takes a length from the front of `input`, and then takes and returns that many bytes.
pub fn read_sized<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = u64::read(input)?;
    input.split_off(..len as usize)
}

impl MessageField for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl MessageField for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        let bytes = input.split_off(..size_of::<Self>())?;
        Some(Self::from_le_bytes(bytes.try_into().ok()?))
    }
}

impl MessageField for bool {
    fn write(&self, out: &mut Vec<u8>) {
        u64::from(*self).write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        u64::read(input).map(|number| number != 0)
    }
}

impl MessageField for Box<[u8]> {
    fn write(&self, out: &mut Vec<u8>) {
        write_sized(out, |out| out.extend_from_slice(self));
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        read_sized(input).map(Self::from)
    }
}

impl MessageField for String {
    fn write(&self, out: &mut Vec<u8>) {
        write_sized(out, |out| out.extend_from_slice(self.as_bytes()));
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Self::from_utf8(read_sized(input)?.to_vec()).ok()
    }
}

impl<T: MessageField> MessageField for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u64).write(out);
        self.iter().for_each(|element| element.write(out));
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        (0..u64::read(input)?).map(|_| T::read(input)).collect()
    }
}

impl<T: MessageField> MessageField for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        match u64::read(input)? {
            0 => Some(None),
            1 => T::read(input).map(Some),
            _ => None,
        }
    }
}
