//! Keeping a reservation: its connection, its events, and getting it back from a new manager.

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use intserv::Demand;
use qos_proto::{
    Daemon, ManagerClient, runtime_dir,
    v1::{self, event::Kind},
};
use tokio::{task::AbortHandle, time::sleep};
use tonic::Streaming;

use super::{Event, Grant, Health, Request, Tagger, join::Identity, requested, sockets::Sockets};
use crate::{
    Error, ErrorKind, Events,
    background::{TICK, answer},
    budget::Budget,
};

#[derive(Debug)]
pub struct Keeper {
    state: Mutex<State>,
    /// If another holds the reservation: what to look for at a new manager.
    joined: Option<Identity>,
    /// For a reservation of another process.
    tagger: Mutex<Option<Tagger>>,
    process_gone: AtomicBool,
    pub budget: Budget,
    pub events: Events<Event>,
}

#[derive(Debug)]
struct State {
    request: Request,
    grant: Grant,
    client: Option<ManagerClient>,
    health: Health,
    /// A program that has not asked for health events may take them for something else.
    tells_health: bool,
    /// What we, and not the manager, know to pass it by.
    uncovered: Option<String>,
    sockets: Sockets,
}

/// A reservation at one run of the manager.
pub struct Connection {
    pub client: ManagerClient,
    pub stream: Streaming<v1::Event>,
    pub reservation: v1::Reservation,
}

pub async fn connect() -> Result<ManagerClient, Error> {
    let channel = Daemon::Manager.connect(&runtime_dir()).await;
    Ok(ManagerClient::new(channel.map_err(Error::from_connect)?))
}

async fn add(request: &Request) -> Result<Connection, Error> {
    let mut client = connect().await?;
    let wanted = v1::EventsRequest {
        health: true,
        joined: 0,
        sockets: request.watches_sockets,
    };
    let stream = answer(client.events(wanted)).await?;
    let added = answer(client.add(v1::AddRequest {
        interface: request.interface.clone(),
        flows: request.flows.iter().map(|&flow| flow.into()).collect(),
        flowspec: Some(request.demand.into()),
        name: request.name.clone(),
        senders: request.senders(),
        on_behalf_of_uid: None,
        incoming: request.incoming,
        key: request.key,
    }));
    let added = added.await?;
    if request.senders().is_some() && added.senders.is_none() {
        return Err(Error::senders_unknown());
    }
    Ok(Connection {
        client,
        stream,
        reservation: added,
    })
}

impl Keeper {
    pub async fn start(request: Request) -> Result<(Arc<Self>, AbortHandle), Error> {
        Self::keeping(add(&request).await?, request, None)
    }

    /// Follows a reservation that another holds.
    pub fn following(connection: Connection) -> Result<(Arc<Self>, AbortHandle), Error> {
        let found = &connection.reservation;
        let installed = Grant::from_message(found.clone())?.flowspec;
        let request = Request::from_demand(requested(found).unwrap_or(installed.into()));
        let identity = Identity::of(found);
        Self::keeping(connection, request, Some(identity))
    }

    fn keeping(
        connection: Connection,
        request: Request,
        joined: Option<Identity>,
    ) -> Result<(Arc<Self>, AbortHandle), Error> {
        let Connection {
            client,
            stream,
            reservation,
        } = connection;
        let health = Health::of(&reservation).unwrap_or(Health::Idle);
        let grant = Grant::from_message(reservation)?;
        let budget = Budget::default();
        budget.move_to(Some(grant.handle));
        let state = Mutex::new(State {
            request,
            grant,
            client: Some(client),
            health,
            tells_health: false,
            uncovered: None,
            sockets: Sockets::default(),
        });
        let keeper = Arc::new(Self {
            state,
            joined,
            tagger: Mutex::default(),
            process_gone: AtomicBool::default(),
            budget,
            events: Events::new()?,
        });
        Ok((
            keeper.clone(),
            tokio::spawn(keeper.keep(stream)).abort_handle(),
        ))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn grant(&self) -> Grant {
        let state = self.lock();
        let mut grant = state.grant.clone();
        grant.uncovered = grant.uncovered.or_else(|| state.uncovered.clone());
        grant
    }

    /// Returns whether that is news.
    pub fn set_uncovered(&self, uncovered: Option<String>) -> bool {
        std::mem::replace(&mut self.lock().uncovered, uncovered.clone()) != uncovered
    }

    pub fn hold(&self, tagger: Tagger) {
        *self.tagger.lock().unwrap_or_else(PoisonError::into_inner) = Some(tagger);
    }

    fn drop_tagger(&self) {
        let tagger = self.tagger.lock().map(|mut tagger| tagger.take());
        drop(tagger);
    }

    /// The reservation then ends within a tick.
    pub fn report_process_gone(&self) {
        self.process_gone.store(true, Relaxed);
    }

    /// Returns whether it has ended. Closing the connection tells the manager.
    fn end_if_process_gone(&self) -> bool {
        let is_gone = self.process_gone.load(Relaxed);
        if is_gone {
            self.lose("the last of its processes has ended".into(), Event::Ended);
        }
        is_gone
    }

    pub fn health(&self) -> Health {
        self.lock().health.clone()
    }

    pub fn watch_health(&self) {
        let mut state = self.lock();
        let is_new = !std::mem::replace(&mut state.tells_health, true);
        if is_new && state.health != Health::Idle {
            self.events.push(Event::Health(state.health.clone()));
        }
    }

    fn client(&self) -> Result<(ManagerClient, u64), Error> {
        let state = self.lock();
        let why = || {
            Error::new(
                ErrorKind::Unavailable,
                state.grant.suspended.clone().unwrap_or_default(),
            )
        };
        Ok((state.client.clone().ok_or_else(why)?, state.grant.handle.0))
    }

    pub async fn query(self: Arc<Self>) -> Result<Grant, Error> {
        let Ok((mut client, handle)) = self.client() else {
            return Ok(self.grant());
        };
        let status = answer(client.status(v1::StatusRequest {
            handles: vec![handle],
            ..Default::default()
        }))
        .await?;
        status
            .reservations
            .into_iter()
            .next()
            .map_or_else(|| Ok(self.grant()), Grant::from_message)
    }

    pub fn demand(&self) -> Demand {
        self.lock().request.demand
    }

    pub async fn modify(self: Arc<Self>, demand: Demand) -> Result<Grant, Error> {
        let (mut client, handle) = self.client()?;
        let request = v1::ModifyRequest {
            handle,
            flowspec: Some(demand.into()),
            flows: None,
        };
        let grant = Grant::from_message(answer(client.modify(request)).await?)?;
        let mut state = self.lock();
        state.request.demand = demand;
        state.grant = grant.clone();
        Ok(grant)
    }

    pub async fn delete(self: Arc<Self>) -> Result<(), Error> {
        if self.joined.is_some() {
            return Ok(());
        }
        self.drop_tagger();
        let (mut client, handle) = self.client()?;
        answer(client.delete(v1::DeleteRequest { handle }))
            .await
            .map(drop)
    }

    async fn keep(self: Arc<Self>, mut stream: Streaming<v1::Event>) {
        while self.follow(stream).await {
            let had = self.grant();
            self.lose("qos-manager has stopped".into(), Event::Suspended);
            let regained = match &self.joined {
                Some(identity) => self.rejoin(identity).await,
                None => self.regain(&had).await,
            };
            let Some(regained) = regained else {
                break;
            };
            stream = regained;
        }
        self.drop_tagger();
    }

    /// Passes on events until the stream ends, and says whether the reservation is still wanted.
    async fn follow(&self, mut stream: Streaming<v1::Event>) -> bool {
        loop {
            let event = tokio::select! {
                event = stream.message() => event,
                () = sleep(TICK) => {
                    if self.end_if_process_gone() {
                        return false;
                    }
                    self.budget.keep_tags();
                    for socket in self.lock().sockets.handle_silence() {
                        self.events.push(Event::Disconnected(socket));
                    }
                    continue;
                }
            };
            let Ok(Some(event)) = event else {
                return true;
            };
            let kind = event.kind();
            if let Some(socket) = event.socket {
                let news = self.lock().sockets.handle(socket, kind == Kind::Connected);
                news.into_iter().for_each(|event| self.events.push(event));
                continue;
            }
            if let Some(health) = event.reservation.as_ref().and_then(Health::of) {
                let mut state = self.lock();
                state.health = health.clone();
                if kind == Kind::Health && state.tells_health {
                    self.events.push(Event::Health(health));
                }
            }
            if kind == Kind::Health {
                continue;
            }
            // Somebody else may have changed it, and a new manager must be asked for that.
            if let Some(demand) = event.reservation.as_ref().and_then(requested) {
                self.lock().request.demand = demand;
            }
            let Some(Ok(grant)) = event.reservation.map(Grant::from_message) else {
                continue;
            };
            self.lock().grant = grant.clone();
            match kind {
                Kind::Changed => self.events.push(Event::Changed(grant)),
                Kind::Suspended => self.events.push(Event::Suspended(event.detail)),
                Kind::Resumed => self.events.push(Event::Resumed(grant)),
                Kind::Deleted => {
                    self.budget.stop_shaping();
                    self.lose(event.detail, Event::Ended);
                    return false;
                }
                Kind::Health | Kind::Connected | Kind::Disconnected | Kind::Unspecified => {}
            }
        }
    }

    fn lose(&self, why: String, event: fn(String) -> Event) {
        self.budget.move_to(None);
        let mut state = self.lock();
        (state.client, state.grant.suspended) = (None, Some(why.clone()));
        state.health = Health::Broken(format!("it is out of force: {why}"));
        self.events.push(event(why));
    }

    /// Waits until a new manager has been there for long enough that other clients have asked
    /// again. One that had less than it wanted could otherwise take the place of an equal.
    async fn let_others_go_first(&self) {
        while !self.process_gone.load(Relaxed) {
            if connect().await.is_ok() {
                return sleep(2 * TICK).await;
            }
            sleep(TICK).await;
        }
    }

    /// Takes up the reservation at a new manager.
    fn resume(&self, connection: Connection) -> Result<Streaming<v1::Event>, Error> {
        let health = Health::of(&connection.reservation).unwrap_or(Health::Idle);
        let grant = Grant::from_message(connection.reservation)?;
        self.budget.move_to(Some(grant.handle));
        let mut state = self.lock();
        state.client = Some(connection.client);
        state.grant = grant.clone();
        state.health = health;
        state.sockets.handle_new_manager();
        // One that is joined may be there and yet out of force. The manager tells when it returns.
        if grant.suspended.is_none() {
            self.events.push(Event::Resumed(grant));
        }
        Ok(connection.stream)
    }

    async fn rejoin(&self, identity: &Identity) -> Option<Streaming<v1::Event>> {
        let outcome = identity.find_again().await;
        match outcome.and_then(|connection| self.resume(connection)) {
            Ok(stream) => Some(stream),
            Err(error) => {
                self.budget.stop_shaping();
                self.lose(error.to_string(), Event::Ended);
                None
            }
        }
    }

    async fn regain(&self, had: &Grant) -> Option<Streaming<v1::Event>> {
        if had.suspended.is_some() || had.shrunk_from.is_some() {
            self.let_others_go_first().await;
        }
        loop {
            sleep(TICK).await;
            if self.end_if_process_gone() {
                return None;
            }
            let request = self.lock().request.clone();
            let added = add(&request).await;
            match added.and_then(|connection| self.resume(connection)) {
                Ok(stream) => return Some(stream),
                Err(error) if error.kind() == ErrorKind::Unavailable => {}
                Err(error) if self.grant().suspended == Some(error.to_string()) => {}
                Err(error) => self.lose(error.to_string(), Event::Suspended),
            }
        }
    }
}
