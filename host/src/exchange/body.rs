//! A message's body: a stream of frames, whose beginning may be held in memory.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};

use super::memory::{self, Account, Blocks, Charge};
use super::{Failure, Kind};

type Stream = Pin<Box<dyn http_body::Body<Data = Bytes, Error = Failure> + Send + Sync>>;

/// What is sent is `held`, then `gathered`, then `rest`, then `trailers`.
#[derive(Default)]
pub(crate) struct Body {
    held: Bytes,
    /// Data read by an unfinished `gather`. It is stored here so that a failed `gather` loses
    /// nothing.
    gathered: Option<Box<Gathered>>,
    rest: Option<Rest>,
    trailers: Option<Box<HeaderMap>>,
}

struct Gathered {
    data: Blocks,
    charge: Charge,
}

enum Rest {
    Streaming(Stream),
    /// The failure is kept, so that a second reader cannot mistake a broken body for a complete
    /// one.
    Broken(Box<Failure>),
}

impl Body {
    pub(crate) fn whole(bytes: Bytes) -> Self {
        Self { held: bytes, ..Self::default() }
    }

    pub(crate) fn stream(
        frames: impl http_body::Body<Data = Bytes, Error = Failure> + Send + Sync + 'static,
    ) -> Self {
        Self::starting_with(Bytes::new(), frames)
    }

    pub(crate) fn starting_with(
        first: Bytes,
        frames: impl http_body::Body<Data = Bytes, Error = Failure> + Send + Sync + 'static,
    ) -> Self {
        Self { held: first, rest: Some(Rest::Streaming(Box::pin(frames))), ..Self::default() }
    }

    pub(crate) fn broken(failure: Failure) -> Self {
        Self { rest: Some(Rest::Broken(Box::new(failure))), ..Self::default() }
    }

    pub(super) fn with_trailers(self, trailers: Option<HeaderMap>) -> Self {
        Self { trailers: trailers.map(Box::new), ..self }
    }

    /// Known once the data has been read.
    pub(crate) fn trailers(&self) -> Option<&HeaderMap> {
        self.trailers.as_deref()
    }

    /// The bytes, if they are all in memory.
    pub(crate) fn as_whole(&self) -> Option<&Bytes> {
        (self.rest.is_none() && self.gathered.is_none()).then_some(&self.held)
    }

    /// A copy, if the body is all in memory.
    pub(crate) fn try_clone(&self) -> Option<Self> {
        let held = self.as_whole()?.clone();
        Some(Self { held, trailers: self.trailers.clone(), ..Self::default() })
    }

    /// Takes the body for sending. A fully buffered body is cloned, so filters can still read it.
    pub(crate) fn hand_over(&mut self) -> Self {
        let sent = || Self::broken(Failure::new(Kind::FilterFailed, "the body has been sent"));
        self.try_clone().unwrap_or_else(|| std::mem::replace(self, sent()))
    }

    /// The length to declare. A body with trailers has none, as they need chunked framing.
    pub(crate) fn length(&self) -> Option<u64> {
        self.size_hint().exact()
    }

    /// Buffers the whole body. The body can still be sent afterwards, even if it exceeds `limit` or
    /// this future is cancelled. It is lost only if `account` is refused.
    pub(crate) async fn gather(
        &mut self,
        limit: usize,
        account: &Account,
    ) -> Result<Bytes, Failure> {
        loop {
            if self.size_hint().lower() > limit as u64 {
                let cause = format!("the body is longer than the limit of {limit} bytes");
                return Err(Failure::new(Kind::BodyTooLarge, cause));
            }
            if self.rest.is_none() {
                break;
            }
            match poll_fn(|cx| self.poll_rest(cx)).await.transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => {
                    if let Err(refusal) = self.keep(&data, account) {
                        *self = Self::broken(refusal.clone());
                        return Err(refusal);
                    }
                }
                Some(Err(frame)) => self.trailers = frame.into_trailers().ok().map(Box::new),
                None => {}
            }
        }
        if let Some(gathered) = self.gathered.take() {
            self.held = gathered.into_bytes();
        }
        Ok(self.held.clone())
    }

    /// Adds to `gathered`, after moving `held` there.
    fn keep(&mut self, data: &[u8], account: &Account) -> Result<(), Failure> {
        let empty =
            || Box::new(Gathered { data: Blocks::default(), charge: account.empty_charge() });
        let held = std::mem::take(&mut self.held);
        let gathered = self.gathered.get_or_insert_with(empty);
        gathered.charge.resize(gathered.data.capacity_with(held.len() + data.len()))?;
        gathered.data.extend(&held);
        gathered.data.extend(data);
        Ok(())
    }

    /// The next piece of data. Trailers end the data, and stay to be read as a frame.
    pub(crate) fn poll_data(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Failure>> {
        let frame = ready!(Pin::new(&mut *self).poll_frame(cx)).transpose()?;
        Poll::Ready(Ok(frame.and_then(|frame| {
            let keep = |frame: Frame<_>| self.trailers = frame.into_trailers().ok().map(Box::new);
            frame.into_data().map_err(keep).ok()
        })))
    }

    fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let stream = match &mut self.rest {
            None => return Poll::Ready(None),
            Some(Rest::Broken(failure)) => return Poll::Ready(Some(Err((**failure).clone()))),
            Some(Rest::Streaming(stream)) => stream,
        };
        let next = ready!(stream.as_mut().poll_frame(cx));
        match &next {
            Some(Err(failure)) => self.rest = Some(Rest::Broken(Box::new(failure.clone()))),
            Some(Ok(frame)) if frame.is_data() && !stream.is_end_stream() => {}
            _ => self.rest = None,
        }
        Poll::Ready(next)
    }
}

impl Gathered {
    fn into_bytes(mut self) -> Bytes {
        self.charge.set(self.data.len());
        memory::with_guard(self.data.join(), self.charge)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if !self.held.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.held)))));
        }
        if let Some(gathered) = self.gathered.take() {
            return Poll::Ready(Some(Ok(Frame::data(gathered.into_bytes()))));
        }
        let next = ready!(self.poll_rest(cx));
        Poll::Ready(next.or_else(|| self.trailers.take().map(|it| Ok(Frame::trailers(*it)))))
    }

    fn is_end_stream(&self) -> bool {
        self.as_whole().is_some_and(Bytes::is_empty) && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let gathered = self.gathered.as_ref().map_or(0, |it| it.data.len());
        let in_memory = (self.held.len() + gathered) as u64;
        let rest = match &self.rest {
            Some(Rest::Streaming(stream)) => stream.size_hint(),
            None if self.trailers.is_none() => SizeHint::with_exact(0),
            _ => SizeHint::new(),
        };
        let mut hint = SizeHint::new();
        hint.set_lower(in_memory.saturating_add(rest.lower()));
        if rest.exact().is_some() {
            hint.set_upper(hint.lower());
        }
        hint
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    struct Frames(std::vec::IntoIter<Result<Frame<Bytes>, Failure>>);

    impl http_body::Body for Frames {
        type Data = Bytes;
        type Error = Failure;

        fn poll_frame(
            mut self: Pin<&mut Self>,
            _: &mut Context<'_>,
        ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
            Poll::Ready(self.0.next())
        }
    }

    fn data(text: &'static str) -> Result<Frame<Bytes>, Failure> {
        Ok(Frame::data(text.into()))
    }

    #[tokio::test]
    async fn a_body_too_large_to_gather_still_arrives_whole() {
        let frames = Frames(vec![data("cd"), data("ef"), data("gh")].into_iter());
        let mut body = Body::starting_with("ab".into(), frames);
        assert_eq!(body.gather(5, Account::none()).await.unwrap_err().kind, Kind::BodyTooLarge);
        assert_eq!(body.collect().await.unwrap().to_bytes(), "abcdefgh");
    }

    #[tokio::test]
    async fn gathering_keeps_the_trailers() {
        let trailers = HeaderMap::from_iter([(http::header::ETAG, 7.into())]);
        let frames = Frames(vec![data("b"), Ok(Frame::trailers(trailers.clone()))].into_iter());
        let mut body = Body::starting_with("a".into(), frames);
        assert_eq!(body.gather(2, Account::none()).await.unwrap(), "ab");
        assert_eq!(body.length(), None);
        assert_eq!(body.collect().await.unwrap().trailers(), Some(&trailers));
    }

    #[tokio::test]
    async fn a_broken_body_is_broken_for_every_reader() {
        let cut = Err(Failure::new(Kind::BadResponse, "cut"));
        let mut body = Body::stream(Frames(vec![data("a"), cut].into_iter()));
        assert!(body.gather(10, Account::none()).await.is_err());
        assert!(body.gather(10, Account::none()).await.is_err());
        assert!(body.collect().await.is_err());
    }
}
