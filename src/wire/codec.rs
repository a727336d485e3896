//! A protobuf codec that works on plain slices. tonic's default codec pays for a buffer check on
//! every byte.

use std::marker::PhantomData;

use prost::{
    Message,
    bytes::{Buf, BufMut},
};
use tonic::{
    Status,
    codec::{self, DecodeBuf, EncodeBuf},
};

pub struct Codec<Out, In>(PhantomData<(Out, In)>);

pub struct Encoder<T> {
    scratch: Vec<u8>,
    message: PhantomData<T>,
}

pub struct Decoder<T>(PhantomData<T>);

/// A stream keeps its scratch space, so a larger message goes straight to tonic's buffer.
const SCRATCH_BYTES: usize = 1024;

impl<Out, In> Default for Codec<Out, In> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Message + 'static, In: Message + Default + 'static> codec::Codec for Codec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = Encoder<Out>;
    type Decoder = Decoder<In>;

    fn encoder(&mut self) -> Encoder<Out> {
        Encoder {
            scratch: Vec::new(),
            message: PhantomData,
        }
    }

    fn decoder(&mut self) -> Decoder<In> {
        Decoder(PhantomData)
    }
}

impl<T: Message> codec::Encoder for Encoder<T> {
    type Item = T;
    type Error = Status;

    fn encode(&mut self, message: T, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        let length = message.encoded_len();
        buffer.reserve(length);
        if length > SCRATCH_BYTES {
            message.encode_raw(buffer);
        } else {
            self.scratch.clear();
            self.scratch.reserve(length);
            message.encode_raw(&mut self.scratch);
            buffer.put_slice(&self.scratch);
        }
        Ok(())
    }
}

impl<T: Message + Default> codec::Decoder for Decoder<T> {
    type Item = T;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<T>, Status> {
        let length = buffer.remaining();
        let message = match buffer.chunk() {
            whole if whole.len() == length => T::decode(whole).inspect(|_| buffer.advance(length)),
            _ => T::decode(buffer),
        };
        // The gRPC specification gives this code for a message that cannot be parsed.
        message
            .map(Some)
            .map_err(|error| Status::internal(error.to_string()))
    }
}
