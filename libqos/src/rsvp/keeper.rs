//! Keeping a session: its connection, its events, and opening it again at a new rsvpd.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use intserv::Handle;
use qos_proto::{Daemon, RsvpClient, runtime_dir, v1};
use tokio::{task::AbortHandle, time::sleep};
use tonic::Streaming;

use super::{Event, EventKind};
use crate::{
    Error, ErrorKind, Events, Health,
    background::{TICK, answer},
    budget::Budget,
};

const STOPPED: &str = "rsvpd has stopped";

#[derive(Debug, Clone)]
pub enum Role {
    Sender(v1::SenderRequest),
    Reserve(v1::ReserveRequest),
    Accept(v1::AcceptRequest),
}

#[derive(Debug, Clone)]
struct Link {
    client: RsvpClient,
    id: u64,
}

#[derive(Debug)]
pub struct Keeper {
    request: v1::OpenRequest,
    state: Mutex<State>,
    pub budget: Budget,
    pub events: Events<Event>,
}

#[derive(Debug)]
struct State {
    link: Option<Link>,
    /// As a sender, and as a receiver.
    roles: [Option<Role>; 2],
    /// A program that has not asked for health events may take them for something else.
    tells_health: bool,
    /// The last health event, unless that was `Idle`.
    health: Option<Event>,
}

impl Link {
    async fn open(request: v1::OpenRequest) -> Result<(Self, Streaming<v1::RsvpEvent>), Error> {
        let mut client = RsvpClient::new(
            Daemon::Rsvpd
                .connect(&runtime_dir())
                .await
                .map_err(Error::from_connect)?,
        );
        let stream = answer(client.events(v1::RsvpEventsRequest { health: true })).await?;
        let id = answer(client.open(request)).await?.id;
        Ok((Self { client, id }, stream))
    }

    async fn take(&mut self, role: Role) -> Result<(), Error> {
        let (client, id) = (&mut self.client, self.id);
        match role {
            Role::Sender(request) => answer(client.sender(v1::SenderRequest { id, ..request }))
                .await
                .map(drop),
            Role::Reserve(request) => answer(client.reserve(v1::ReserveRequest { id, ..request }))
                .await
                .map(drop),
            Role::Accept(request) => answer(client.accept(v1::AcceptRequest { id, ..request }))
                .await
                .map(drop),
        }
    }
}

impl Keeper {
    pub async fn start(request: v1::OpenRequest) -> Result<(Arc<Self>, AbortHandle), Error> {
        let (link, stream) = Link::open(request.clone()).await?;
        let state = Mutex::new(State {
            link: Some(link),
            roles: [None, None],
            tells_health: false,
            health: None,
        });
        let keeper = Arc::new(Self {
            request,
            state,
            budget: Budget::default(),
            events: Events::new()?,
        });
        // A sender's page must be there before the first handle is.
        keeper.budget.page()?;
        Ok((
            keeper.clone(),
            tokio::spawn(keeper.keep(stream)).abort_handle(),
        ))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn link(&self) -> Result<Link, Error> {
        self.lock()
            .link
            .clone()
            .ok_or_else(|| Error::new(ErrorKind::Unavailable, STOPPED))
    }

    pub async fn take(self: Arc<Self>, role: Role) -> Result<(), Error> {
        self.link()?.take(role.clone()).await?;
        let place = usize::from(!matches!(role, Role::Sender(_)));
        self.lock().roles[place] = Some(role);
        Ok(())
    }

    pub async fn release(self: Arc<Self>) -> Result<(), Error> {
        let Link { mut client, id } = self.link()?;
        answer(client.release(v1::ReleaseRequest { id }))
            .await
            .map(drop)
    }

    pub fn watch_health(&self) {
        let mut state = self.lock();
        if !std::mem::replace(&mut state.tells_health, true)
            && let Some(last) = state.health.clone()
        {
            self.events.push(last);
        }
    }

    async fn keep(self: Arc<Self>, mut stream: Streaming<v1::RsvpEvent>) {
        loop {
            tokio::select! {
                () = sleep(TICK) => self.budget.keep_tags(),
                message = stream.message() => match message {
                    Ok(Some(message)) => self.pass_on(message),
                    Ok(None) | Err(_) => {
                        self.lock().link = None;
                        self.lock().health = None;
                        self.budget.move_to(None);
                        self.events.push(Event::new(EventKind::Disconnected, STOPPED.into()));
                        stream = self.regain().await;
                    }
                },
            }
        }
    }

    fn pass_on(&self, message: v1::RsvpEvent) {
        let handle = Some(Handle(message.handle)).filter(|handle| handle.0 != 0);
        if let Some(event) = Event::from_message(message) {
            if matches!(event.kind, EventKind::Reserved | EventKind::Unreserved) {
                self.budget.move_to(handle);
            }
            let mut state = self.lock();
            if let Some(health) = &event.health {
                state.health = (*health != Health::Idle).then(|| event.clone());
            }
            if event.health.is_none() || state.tells_health {
                self.events.push(event);
            }
        }
    }

    async fn regain(&self) -> Streaming<v1::RsvpEvent> {
        let mut told = None;
        loop {
            sleep(TICK).await;
            let roles = self.lock().roles.clone();
            let again = async {
                let (mut link, stream) = Link::open(self.request.clone()).await?;
                for role in roles.into_iter().flatten() {
                    link.take(role).await?;
                }
                self.lock().link = Some(link);
                Ok::<_, Error>(stream)
            };
            match again.await {
                Ok(stream) => return stream,
                Err(error)
                    if error.kind() == ErrorKind::Unavailable || told.as_ref() == Some(&error) => {}
                Err(error) => self
                    .events
                    .push(Event::new(EventKind::Error, told.insert(error).to_string())),
            }
        }
    }
}
